//! The background thread keeps nothing that the program gives up, and starts only where it may.

use crate::Scenario;

crate::scenarios![the_thread_waits_until_the_loader_is_left on Linux];

crate::scenarios![AS_ROOT:
    root_is_dropped_as_daemons_do on Linux,
    root_is_dropped_after_a_pause on Linux,
    root_is_dropped_under_secure_bits on Linux,
    root_is_dropped_by_the_c_library_alone on Linux,
    the_thread_follows_each_change_of_capabilities on Linux,
    the_thread_follows_into_namespaces on Linux,
];

/// Those that need rights which this process lacks, or wrappers which this build does.
pub fn unable() -> &'static [Scenario] {
    #[cfg(target_os = "linux")]
    if cfg!(all(stand_ins, feature = "follow-privileges")) && has_full_rights() {
        return &[];
    }
    AS_ROOT
}

#[cfg(target_os = "linux")]
use linux::*;

#[cfg(target_os = "linux")]
mod linux {
    use crate::linux::tasks;
    use crate::probe::{eventually, rss};
    use crate::support::{KIB, MIB, Stamped};
    use banditalloc::stats;
    use libc::{c_int, c_ulong, c_void};
    use std::fs;
    use std::os::fd::AsRawFd;
    use std::time::Duration;

    unsafe extern "C" {
        fn capset(header: *const [u32; 2], sets: *const [u32; 6]) -> c_int;
    }

    const HEADER: [u32; 2] = [0x2008_0522, 0];
    const SETGID: u32 = 1 << 6;
    const SETUID: u32 = 1 << 7;
    const SETPCAP: u32 = 1 << 8;
    const SYS_ADMIN: u32 = 1 << 21;
    const NOBODY: u32 = 65534;
    const RIGHTS: [&str; 5] = ["Uid", "Gid", "Groups", "Cap", "NoNewPrivs"];

    pub fn has_full_rights() -> bool {
        let status = fs::read_to_string("/proc/self/status").unwrap();
        let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
        let effective = u64::from_str_radix(effective.unwrap().trim(), 16).unwrap() as u32;
        !effective & (SETGID | SETUID | SETPCAP | SYS_ADMIN) == 0
    }

    fn prctl(option: c_int, value: c_ulong) {
        // SAFETY: the options that are used take plain values.
        let status = unsafe { libc::prctl(option, value, 0usize, 0usize, 0usize) };
        assert_eq!(status, 0);
    }

    /// As crates do, since `libc` has no function for it. A plain program does not wrap this.
    fn keep_by_number(kept: u32) {
        let sets = [kept, kept, 0, 0, 0, 0];
        // SAFETY: that is the layout of this version.
        let status = unsafe { libc::syscall(libc::SYS_capset, &HEADER, &sets) };
        assert_eq!(status, 0);
    }

    fn grow() -> Vec<Stamped> {
        Vec::from_iter((0..40 * KIB).map(|_| Stamped::new(1000, 8, 1)))
    }

    /// Whether the background thread exists, and has the main thread's rights and namespaces.
    fn has_a_twin() -> bool {
        let rights = |task: &std::path::PathBuf| {
            let status = fs::read_to_string(task.join("status")).unwrap();
            let is_right = |line: &&str| RIGHTS.iter().any(|field| line.starts_with(field));
            let spaces = ["ns/mnt", "ns/uts", "ns/user"].map(|n| fs::read_link(task.join(n)).ok());
            (String::from_iter(status.lines().filter(is_right)), spaces)
        };
        matches!(&tasks()[..], [main, other] if rights(main) == rights(other))
    }

    /// The heap grows between the steps, so the thread has its chance to start at each.
    fn drop_root(keep_capabilities: fn(), meanwhile: fn()) {
        banditalloc::configure(|config| config.purge_delay = Some(Duration::from_millis(20)));
        let baseline = rss();
        let mut blocks = vec![grow()];
        assert!(has_a_twin());
        // SAFETY: these calls take plain values.
        let steps: [fn(); _] = unsafe {
            [
                keep_capabilities,
                || assert_eq!(libc::setresuid(NOBODY, NOBODY, NOBODY), 0),
                meanwhile,
                || keep_by_number(SETGID),
                || assert_eq!(libc::setresgid(NOBODY, NOBODY, NOBODY), 0),
                || keep_by_number(0),
                || assert_eq!((libc::setgid(0), libc::setuid(0)), (-1, -1)),
            ]
        };
        for step in steps {
            step();
            blocks.push(vec![Stamped::new(4 * MIB, 8, 1)]);
        }
        assert!(has_a_twin());
        drop(blocks);
        eventually("the memory goes back", || rss() < baseline + 16 * MIB);
    }

    pub fn root_is_dropped_as_daemons_do() {
        drop_root(|| prctl(libc::PR_SET_KEEPCAPS, 1), || {});
    }

    /// By then nothing shows that it asked to keep its capabilities.
    pub fn root_is_dropped_after_a_pause() {
        drop_root(
            || prctl(libc::PR_SET_KEEPCAPS, 1),
            || prctl(libc::PR_SET_KEEPCAPS, 0),
        );
    }

    pub fn root_is_dropped_under_secure_bits() {
        let keep = || prctl(libc::PR_SET_SECUREBITS, libc::SECBIT_NO_SETUID_FIXUP as _);
        drop_root(keep, || {});
    }

    pub fn root_is_dropped_by_the_c_library_alone() {
        let _blocks = grow();
        // SAFETY: these calls take plain values, and a list of one group.
        let steps: [fn() -> c_int; _] = unsafe {
            [
                || libc::seteuid(NOBODY),
                || libc::seteuid(0),
                || libc::setgroups(1, &NOBODY),
                || libc::setgid(NOBODY),
                || libc::setuid(NOBODY),
            ]
        };
        assert!(steps.iter().all(|step| step() == 0 && has_a_twin()));
    }

    pub fn the_thread_follows_each_change_of_capabilities() {
        banditalloc::start_background().unwrap();
        prctl(libc::PR_CAPBSET_DROP, SYS_ADMIN.ilog2().into());
        assert!(has_a_twin());
        prctl(libc::PR_SET_NO_NEW_PRIVS, 1);
        assert!(has_a_twin());
        // A filter of system calls may be in force by the time that it is repeated.
        let before = tasks();
        prctl(libc::PR_SET_NO_NEW_PRIVS, 1);
        assert_eq!(tasks(), before);
        let kept = SETGID | SETPCAP;
        // SAFETY: that is the layout of this version, and the other call takes a plain value.
        unsafe {
            assert_eq!(capset(&HEADER, &[kept, kept, 0, 0, 0, 0]), 0);
            assert!(has_a_twin());
            assert_eq!(libc::setuid(NOBODY), -1);
            assert_eq!(capset(&HEADER, &[SETUID, SETUID, 0, 0, 0, 0]), -1);
            assert_eq!(
                std::io::Error::last_os_error().raw_os_error(),
                Some(libc::EPERM)
            );
        }
        keep_by_number(0);
        eventually("it has noticed by itself", || {
            drop(Stamped::new(2 * MIB, 8, 1));
            has_a_twin()
        });
    }

    /// The kernel refuses the last two calls to a process that has other threads.
    pub fn the_thread_follows_into_namespaces() {
        let _blocks = grow();
        let mounts = fs::File::open("/proc/self/ns/mnt").unwrap();
        // SAFETY: these calls take plain values, and change this process alone.
        unsafe {
            assert_eq!(libc::unshare(libc::CLONE_NEWNS | libc::CLONE_NEWUTS), 0);
            assert!(has_a_twin());
            assert_eq!(libc::setns(mounts.as_raw_fd(), libc::CLONE_NEWNS), 0);
            assert!(has_a_twin());
            assert_eq!(libc::unshare(libc::CLONE_VM), 0);
            assert!(has_a_twin());
        }
    }

    pub fn the_thread_waits_until_the_loader_is_left() {
        extern "C" fn visit(_: *mut libc::dl_phdr_info, _: usize, _: *mut c_void) -> c_int {
            std::mem::forget(grow());
            1 + c_int::from(stats().background_running)
        }
        // SAFETY: the callback is a safe function.
        let has_started = unsafe { libc::dl_iterate_phdr(Some(visit), std::ptr::null_mut()) } == 2;
        // Only this loader holds a lock there that starting a thread may wait for.
        let holds_a_lock = cfg!(all(target_env = "gnu", not(target_feature = "crt-static")));
        assert_eq!(has_started, !holds_a_lock);
        drop(Stamped::new(2 * MIB, 8, 1));
        assert!(stats().background_running);
    }
}
