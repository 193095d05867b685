//! Dispatching policies, and the UDP service that answers with them.
