//! Map layouts and packet logic shared by the eBPF programs and user space.
