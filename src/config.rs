//! The settings, and how they are read from the environment.

use crate::learn::policy::{ARM_COUNT, DEFAULT_ARM};
use crate::lock::{Guard, Lock, RawLock};
use crate::os;
use core::ffi::CStr;
use core::time::Duration;

/// The allocator's settings: see [`config`](crate::config()) and [`configure`](crate::configure).
///
/// Each starts from an environment variable, which is read at the first allocation. Switches take
/// `1`, `on`, `true`, `yes` or `0`, `off`, `false`, `no`. Case and surrounding spaces do not matter.
/// A bad value gets one line on standard error, and the default.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// Whether the learner sizes the thread caches; it runs on the background thread.
    /// `BANDITALLOC_LEARN`, on by default.
    pub learn: bool,
    /// The arm of every class while [`learn`](Self::learn) is off, below [`ARM_COUNT`].
    /// `BANDITALLOC_ARM`, 2 by default.
    pub fixed_arm: usize,
    /// Whether a background thread starts once the program is big or busy. Without one, threads
    /// purge when they take a slow path. `BANDITALLOC_BACKGROUND`, on by default.
    pub background: bool,
    /// Free memory goes back to the system once it has been idle for one to two times this long;
    /// with `None`, only on [`purge`](crate::purge). `BANDITALLOC_PURGE_MS`: milliseconds or `off`,
    /// 1000 by default.
    pub purge_delay: Option<Duration>,
    /// Whether a big, dense heap asks for huge pages. `BANDITALLOC_HUGE_PAGES`, on by default.
    pub huge_pages: bool,
    /// Whether [`stats`](crate::stats()) are printed to standard error at exit.
    /// `BANDITALLOC_STATS`, off by default.
    pub stats_at_exit: bool,
}

const DEFAULT: Config = Config {
    learn: true,
    fixed_arm: DEFAULT_ARM,
    background: true,
    purge_delay: Some(Duration::from_secs(1)),
    huge_pages: true,
    stats_at_exit: false,
};

impl Default for Config {
    fn default() -> Self {
        DEFAULT
    }
}

static CURRENT: Lock<Config> = Lock::new(DEFAULT);

pub(crate) fn current() -> Guard<'static, Config> {
    CURRENT.lock()
}

pub(crate) fn lock() -> &'static RawLock {
    CURRENT.raw()
}

/// An environment variable: its name, what it takes, and how to store a trimmed value.
type Variable = (
    &'static CStr,
    &'static str,
    fn(&mut Config, &str) -> Option<()>,
);

const SWITCH: &str = "on or off";

const VARIABLES: &[Variable] = &[
    (c"BANDITALLOC_LEARN", SWITCH, |config, text| {
        switch(text).map(|on| config.learn = on)
    }),
    (c"BANDITALLOC_ARM", "0, 1, 2 or 3", |config, text| {
        let arm = text.parse().ok().filter(|&arm| arm < ARM_COUNT);
        arm.map(|arm| config.fixed_arm = arm)
    }),
    (c"BANDITALLOC_BACKGROUND", SWITCH, |config, text| {
        switch(text).map(|on| config.background = on)
    }),
    (
        c"BANDITALLOC_PURGE_MS",
        "whole milliseconds or off",
        |config, text| delay(text).map(|delay| config.purge_delay = delay),
    ),
    (c"BANDITALLOC_HUGE_PAGES", SWITCH, |config, text| {
        switch(text).map(|on| config.huge_pages = on)
    }),
    (c"BANDITALLOC_STATS", SWITCH, |config, text| {
        switch(text).map(|on| config.stats_at_exit = on)
    }),
];

fn is_one_of(text: &str, words: &[&str]) -> bool {
    words.iter().any(|word| word.eq_ignore_ascii_case(text))
}

fn switch(text: &str) -> Option<bool> {
    let on = is_one_of(text, &["1", "on", "true", "yes", "y", "enable", "enabled"]);
    let off = is_one_of(
        text,
        &["0", "off", "false", "no", "n", "disable", "disabled"],
    );
    (on || off).then_some(on)
}

fn delay(text: &str) -> Option<Option<Duration>> {
    let (digits, unit) = text.split_at(text.trim_end_matches(char::is_alphabetic).len());
    match digits.trim_end().parse() {
        Ok(millis) if is_one_of(unit, &["", "ms"]) => Some(Some(Duration::from_millis(millis))),
        _ => (switch(text) == Some(false) || is_one_of(text, &["never", "-1"])).then_some(None),
    }
}

impl Config {
    /// Stores a variable's value; `None` if it is bad. An empty one counts as unset.
    fn store(&mut self, (_, _, store): &Variable, value: &[u8]) -> Option<()> {
        match str::from_utf8(value).ok()?.trim() {
            "" => Some(()),
            text => store(self, text),
        }
    }

    /// Reads the environment without allocating, and complains of bad values.
    pub(crate) fn from_environment() -> Self {
        let mut config = DEFAULT;
        for variable @ (name, expected, _) in VARIABLES {
            os::with_variable(name, |value| {
                if config.store(variable, value).is_none() {
                    os::print_line(format_args!(
                        "banditalloc: {}=\"{}\" is not {expected}; using the default",
                        name.to_bytes().escape_ascii(),
                        value.escape_ascii(),
                    ));
                }
            });
        }
        config
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(name: &CStr, value: &[u8]) -> Option<Config> {
        let variable = VARIABLES
            .iter()
            .find(|variable| variable.0 == name)
            .unwrap();
        let mut config = DEFAULT;
        let stored = config.store(variable, value);
        assert!(stored.is_some() || config == DEFAULT);
        stored.map(|()| config)
    }

    #[test]
    fn switches_take_the_usual_spellings() {
        let learn = |text: &str| parse(c"BANDITALLOC_LEARN", text.as_bytes()).map(|c| c.learn);
        for text in ["0", "off", "OFF", " False ", "no\r\n", "\tDisabled"] {
            assert_eq!(learn(text), Some(false), "{text:?}");
        }
        for text in ["1", "On", "TRUE", " yes", "", "  "] {
            assert_eq!(learn(text), Some(true), "{text:?}");
        }
        for text in ["2", "of", "o ff", "é", "-1"] {
            assert_eq!(learn(text), None, "{text:?}");
        }
        assert_eq!(parse(c"BANDITALLOC_LEARN", b"\xff"), None);
    }

    #[test]
    fn delays_are_milliseconds_or_off() {
        let delay = |text: &str| {
            let config = parse(c"BANDITALLOC_PURGE_MS", text.as_bytes());
            config.map(|config| config.purge_delay.map(|delay| delay.as_millis()))
        };
        for (text, millis) in [("0", 0), (" 250 ", 250), ("250ms", 250), ("+7 MS", 7)] {
            assert_eq!(delay(text), Some(Some(millis)), "{text:?}");
        }
        for text in ["off", "False", "never", "-1"] {
            assert_eq!(delay(text), Some(None), "{text:?}");
        }
        for text in ["1.5", "2s", "-2", "ms", "on", "99999999999999999999"] {
            assert_eq!(delay(text), None, "{text:?}");
        }
    }

    #[test]
    fn an_arm_must_exist() {
        let arm = |text: &[u8]| parse(c"BANDITALLOC_ARM", text).map(|config| config.fixed_arm);
        assert_eq!([arm(b"0"), arm(b"3"), arm(b"4")], [Some(0), Some(3), None]);
    }
}
