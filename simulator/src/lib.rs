//! Access-log readers and a discrete-event model of a cluster.
