//! Clusters in network namespaces, load generation and benchmarks.
