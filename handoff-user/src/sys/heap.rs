//! The C library's heap.

/// Gives the heap's free pages back to the kernel. Other C libraries do that by themselves.
pub fn trim() {
    // SAFETY: it takes the allocator's locks, and touches no memory that is in use.
    #[cfg(target_env = "gnu")]
    let _ = unsafe { libc::malloc_trim(0) };
}
