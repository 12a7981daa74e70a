//! How much memory the process may have, read without allocating.

use core::ffi::CStr;

/// Reads the start of a file into a buffer.
pub(super) type Read = for<'a> fn(&CStr, &'a mut [u8]) -> Option<&'a [u8]>;

/// The tightest limit of this process's cgroup and its ancestors, or the machine's memory if that
/// is less. A file that is missing, says `max` or makes no sense sets no limit.
pub(super) fn available_memory(read: Read) -> Option<u64> {
    let mut buffer = [0; 4096];
    let machine = read(c"/proc/meminfo", &mut buffer).and_then(|info| {
        let total = text(info)
            .lines()
            .find_map(|line| line.strip_prefix("MemTotal:"))?;
        amount(total.trim().strip_suffix("kB")?)?.checked_mul(1024)
    });
    let memberships = read(c"/proc/self/cgroup", &mut buffer).map_or("", text);
    // In a container the mount's root is the process's own group, whatever its path is outside.
    let groups = memberships.lines().chain(["0::/", "0:memory:/"]);
    let limits = groups.filter_map(|line| group_limit(read, line));
    limits.chain(machine).min()
}

fn text(bytes: &[u8]) -> &str {
    bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid())
}

fn amount(text: &str) -> Option<u64> {
    text.trim().parse().ok().filter(|&amount| amount > 0)
}

/// The limit that a line of `/proc/self/cgroup` leads to, under version 2 or version 1.
fn group_limit(read: Read, line: &str) -> Option<u64> {
    let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
    let (mount, file) = match controllers {
        "" => ("/sys/fs/cgroup", "/memory.max"),
        _ if controllers.split(',').any(|name| name == "memory") => {
            ("/sys/fs/cgroup/memory", "/memory.limit_in_bytes")
        }
        _ => return None,
    };
    let number_in = |group: &str, file: &str| {
        let (mut name, mut contents) = ([0; 1024], [0; 32]);
        let mut bytes = [mount, group, file].into_iter().flat_map(str::bytes);
        name.iter_mut()
            .zip(&mut bytes)
            .for_each(|(slot, byte)| *slot = byte);
        let contents = read(CStr::from_bytes_until_nul(&name).ok()?, &mut contents)?;
        Some(amount(text(contents)))
    };
    // Without a cgroup namespace the path starts at the host's root, and a container's mount starts
    // further down. So the group is the longest end of the path that exists there.
    let path = path.trim_end_matches('/');
    let mut ends = path.match_indices('/').map(|(start, _)| &path[start..]);
    let exists = |group: &&str| {
        ["/cgroup.procs", file]
            .iter()
            .any(|file| number_in(group, file).is_some())
    };
    let own = ends.find(exists).unwrap_or("");
    let groups = core::iter::successors(Some(own), |group| Some(group.rsplit_once('/')?.0));
    groups.filter_map(|group| number_in(group, file)?).min()
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::cell::RefCell;

    thread_local!(static FILES: RefCell<Vec<(String, String)>> = const { RefCell::new(Vec::new()) });

    fn available(memberships: &str, files: &[(&str, &str)]) -> Option<u64> {
        let files = files
            .iter()
            .map(|(path, text)| (format!("/sys/fs/cgroup{path}"), *text));
        let machine = (
            "/proc/meminfo".into(),
            "MemTotal:   1000 kB\nMemFree: 5 kB\n",
        );
        let all = files.chain([machine, ("/proc/self/cgroup".into(), memberships)]);
        FILES.set(all.map(|(path, text)| (path, text.into())).collect());
        available_memory(|path, buffer| {
            let is_it = |file: &&(String, String)| file.0.as_bytes() == path.to_bytes();
            let text = FILES.with_borrow(|files| Some(files.iter().find(is_it)?.1.clone()))?;
            let len = text.len().min(buffer.len());
            buffer[..len].copy_from_slice(&text.as_bytes()[..len]);
            Some(&buffer[..len])
        })
    }

    #[test]
    fn the_tightest_ancestor_counts_under_either_version() {
        let nested = [
            ("/a/b/memory.max", "max\n"),
            ("/a/memory.max", "5000\n"),
            ("/memory.max", "7000"),
        ];
        assert_eq!(available("0::/a/b\n", &nested), Some(5000));
        assert_eq!(
            available("0::/outside/the/container\n", &nested),
            Some(7000)
        );
        assert_eq!(available("", &nested), Some(7000));
        let old = [("/memory/a:b/memory.limit_in_bytes", "6000\n")];
        assert_eq!(
            available("5:cpu:/x\n4:blkio,memory:/a:b\n0::/\n", &old),
            Some(6000)
        );
    }

    #[test]
    fn a_container_without_a_cgroup_namespace_finds_its_own_group() {
        let files = [
            ("/memory.max", "9000"),
            ("/app/memory.max", "8000"),
            ("/app/worker/cgroup.procs", "7\n"),
            // It only shares its name with an ancestor on the host.
            ("/system.slice/memory.max", "1000"),
        ];
        for (inner, limit) in [("", 9000), ("/app", 8000), ("/app/worker", 8000)] {
            let path = format!("0::/system.slice/box.scope{inner}\n");
            assert_eq!(available(&path, &files), Some(limit));
        }
    }

    #[test]
    fn missing_unlimited_and_odd_files_leave_the_machines_memory() {
        let endless = "9".repeat(100);
        for odd in [
            "max\n",
            "",
            "0",
            "-1",
            "12 MB",
            "9223372036854771712\n",
            "\0",
            &endless,
        ] {
            assert_eq!(
                available("0::/\n", &[("/memory.max", odd)]),
                Some(1_024_000),
                "{odd:?}"
            );
        }
        for odd in [
            "nonsense",
            "::",
            "0::",
            &format!("0::{}", "/deep".repeat(1000)),
        ] {
            assert_eq!(available(odd, &[]), Some(1_024_000));
        }
        assert_eq!(available_memory(|_, _| None), None);
    }
}
