//! The environment variables, each in a process of its own.

use libtest_mimic::Failed;
use std::env;
use std::ffi::OsStr;
use std::process::{Command, Output};

const CHILD: &str = "--print-settings";

/// A variable, a value, and the field as the child prints it.
const CASES: &[(&str, &str, &str)] = &[
    ("LEARN", "", "learn: true"),
    ("LEARN", " No ", "learn: false"),
    ("ARM", "", "fixed_arm: 2"),
    ("ARM", "3", "fixed_arm: 3"),
    ("BACKGROUND", "", "background: true"),
    ("BACKGROUND", "0", "background: false"),
    ("PURGE_MS", "", "purge_delay: Some(1s)"),
    ("PURGE_MS", "250", "purge_delay: Some(250ms)"),
    ("PURGE_MS", "0", "purge_delay: Some(0ns)"),
    ("PURGE_MS", "off", "purge_delay: None"),
    ("HUGE_PAGES", "", "huge_pages: true"),
    ("HUGE_PAGES", "false", "huge_pages: false"),
    ("STATS", "off", "stats_at_exit: false"),
    ("LIMIT", "", "limit: None"),
    ("LIMIT", "512M", "limit: Some(536870912)"),
    ("LIMIT", "1.5 gb", "limit: Some(1610612736)"),
    ("LIMIT", "2GiB", "limit: Some(2147483648)"),
    #[cfg(target_os = "linux")]
    ("LIMIT", "80%", "limit: Some("),
    ("PROFILE_INTERVAL", "", "profile_interval: Some(524288)"),
    ("PROFILE_INTERVAL", "64K", "profile_interval: Some(65536)"),
    ("PROFILE_INTERVAL", "off", "profile_interval: None"),
];

/// Whether this process is a child of these tests, and so has done its work.
pub fn answer_parent() -> bool {
    let is_child = env::args().any(|argument| argument == CHILD);
    if is_child {
        println!("{:?}", banditalloc::config());
    }
    is_child
}

fn child(variable: &str, value: impl AsRef<OsStr>) -> Result<Output, Failed> {
    let mut child = Command::new(env::current_exe()?);
    child.env(format!("BANDITALLOC_{variable}"), value);
    let output = child.arg(CHILD).output()?;
    assert!(output.status.success(), "{child:?}: {output:?}");
    Ok(output)
}

pub fn variables() -> Result<(), Failed> {
    for (variable, value, field) in CASES {
        let output = child(variable, value)?;
        let is_set = str::from_utf8(&output.stdout)?.contains(&format!(" {field}"));
        let is_quiet = output.stderr.is_empty();
        assert!(is_set && is_quiet, "{variable}={value}: {output:?}");
    }
    Ok(())
}

pub fn statistics_at_exit() -> Result<(), Failed> {
    let output = child("STATS", "1")?;
    let text = str::from_utf8(&output.stderr)?;
    assert!(text.contains("resident"), "{output:?}");
    Ok(())
}

#[cfg(feature = "profile")]
pub fn profile_at_exit() -> Result<(), Failed> {
    const GZIP: [u8; 2] = [0x1f, 0x8b];
    let file = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join("released.pb.gz");
    child("PROFILE", &file)?;
    let profile = std::fs::read(&file)?;
    std::fs::remove_file(file)?;
    assert!(profile.starts_with(&GZIP));
    Ok(())
}
