//! The `annealfs` program.

fn main() -> std::process::ExitCode {
    annealfs::cli::main()
}

/// Takes the place of the C library's, so that an unmount can be made to wait.
#[unsafe(no_mangle)]
unsafe extern "C" fn writev(fd: libc::c_int, parts: *const libc::iovec, count: libc::c_int) -> isize {
    // SAFETY: the contract is the same.
    unsafe { annealfs::fuse::writev(fd, parts, count) }
}
