//! Reads the settings from environment variables, without allocating.

use super::{Config, DEFAULT, cgroup};
use crate::os;
use core::ffi::CStr;
use core::time::Duration;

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
        text.parse().ok().map(|arm| config.fixed_arm = arm)
    }),
    (c"BANDITALLOC_BACKGROUND", SWITCH, |config, text| {
        switch(text).map(|on| config.background = on)
    }),
    (
        c"BANDITALLOC_PURGE_MS",
        "whole milliseconds or off",
        |config, text| {
            config.purge_delay = unless_off(text, || delay(text))?;
            config.learn_purge_delay = config.purge_delay != Config::default().purge_delay;
            Some(())
        },
    ),
    (c"BANDITALLOC_HUGE_PAGES", SWITCH, |config, text| {
        switch(text).map(|on| config.huge_pages = on)
    }),
    (c"BANDITALLOC_STATS", SWITCH, |config, text| {
        switch(text).map(|on| config.stats_at_exit = on)
    }),
    (
        c"BANDITALLOC_LIMIT",
        "a size of at least 1M, a percentage of known memory, or off",
        |config, text| {
            let available = || cgroup::available_memory(os::read_file);
            unless_off(text, || percentage(text, available).or_else(|| size(text)))
                .map(|limit| config.limit = limit)
        },
    ),
    (
        c"BANDITALLOC_PROFILE_INTERVAL",
        "a size of at least 4K, or off",
        |config, text| unless_off(text, || size(text)).map(|bytes| config.profile_interval = bytes),
    ),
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

/// What `parse` makes of the text, or else `Some(None)` if that turns the setting off.
fn unless_off<T>(text: &str, parse: impl FnOnce() -> Option<T>) -> Option<Option<T>> {
    let words = ["never", "none", "max", "unlimited", "-1"];
    let is_off = switch(text) == Some(false) || is_one_of(text, &words);
    parse().map(Some).or(is_off.then_some(None))
}

fn number_and_unit(text: &str) -> (&str, &str) {
    let (number, unit) = text.split_at(text.trim_end_matches(char::is_alphabetic).len());
    (number.trim_end(), unit)
}

fn delay(text: &str) -> Option<Duration> {
    let (number, unit) = number_and_unit(text);
    let millis = number
        .parse()
        .ok()
        .filter(|_| is_one_of(unit, &["", "ms"]))?;
    Some(Duration::from_millis(millis))
}

/// A plain decimal above zero: no sign, exponent or infinity.
fn decimal(text: &str) -> Option<f64> {
    let is_plain = text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'.'));
    text.parse().ok().filter(|&number| is_plain && number > 0.0)
}

fn size(text: &str) -> Option<usize> {
    const UNITS: [&[&str]; 5] = [
        &["", "b"],
        &["k", "kb", "ki", "kib"],
        &["m", "mb", "mi", "mib"],
        &["g", "gb", "gi", "gib"],
        &["t", "tb", "ti", "tib"],
    ];
    let (number, unit) = number_and_unit(text);
    let power = UNITS.iter().position(|names| is_one_of(unit, names))?;
    // Past the address space this saturates, which limits nothing, as asked.
    Some((decimal(number)? * (1u64 << (10 * power)) as f64) as usize)
}

fn percentage(text: &str, whole: impl FnOnce() -> Option<u64>) -> Option<usize> {
    let percent =
        decimal(text.strip_suffix('%')?.trim_end()).filter(|&percent| percent <= 100.0)?;
    Some((whole()? as f64 * percent / 100.0) as usize)
}

impl Config {
    /// Stores a variable's value; `None` if it is bad. An empty one counts as unset.
    fn store(&mut self, (_, _, store): &Variable, value: &[u8]) -> Option<()> {
        let (text, mut changed) = (str::from_utf8(value).ok()?.trim(), *self);
        if !text.is_empty() {
            store(&mut changed, text)?;
        }
        changed.fault().is_none().then(|| *self = changed)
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
        if cfg!(not(feature = "profile")) {
            os::with_variable(c"BANDITALLOC_PROFILE", |path| {
                if !path.is_empty() {
                    let complaint = "BANDITALLOC_PROFILE needs a build with the profile feature";
                    os::print_line(format_args!("banditalloc: {complaint}"));
                }
            });
        }
        config
    }
}

/// Gives `input` to every variable, and to the cgroup reader as every file. Panics on a fault.
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub fn fuzz_settings(input: &[u8]) {
    thread_local!(static FILE: core::cell::RefCell<Vec<u8>> = const { core::cell::RefCell::new(Vec::new()) });
    for variable in VARIABLES {
        let parse = |value: &[u8]| {
            let mut config = DEFAULT;
            (config.store(variable, value), config)
        };
        let (stored, config) = parse(input);
        assert!(config.fault().is_none() && (stored.is_some() || config == DEFAULT));
        let respelled = [b" ", &input.to_ascii_uppercase()[..], b"\r\n"].concat();
        assert_eq!(parse(&respelled), (stored, config));
    }
    FILE.set(input.into());
    let memory = cgroup::available_memory(|_, buffer| {
        let len = FILE.with_borrow(|file| std::io::Read::read(&mut &file[..], buffer));
        buffer.get(..len.ok()?)
    });
    assert_ne!(memory, Some(0));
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
    fn limits_are_sizes_percentages_or_off() {
        let limit = |text: &str| parse(c"BANDITALLOC_LIMIT", text.as_bytes()).map(|c| c.limit);
        for (text, mib) in [
            ("512M", 512),
            ("2GiB", 2048),
            (" 1.5 gb", 1536),
            ("1048576", 1),
            (".5G", 512),
            ("64Mi", 64),
        ] {
            assert_eq!(limit(text), Some(Some(mib << 20)), "{text:?}");
        }
        for text in ["off", "0", "max", "None"] {
            assert_eq!(limit(text), Some(None), "{text:?}");
        }
        for text in [
            "512", "1,5G", "-1G", "1e9", "inf", "G", "5 MM", "0%", "101%", "%", "1.2.3M",
        ] {
            assert_eq!(limit(text), None, "{text:?}");
        }
        assert_eq!(percentage("12.5 %", || Some(8000)), Some(1000));
        assert_eq!(percentage("50%", || None), None);
    }

    #[test]
    fn no_mix_of_likely_pieces_trips_the_parser() {
        let pieces = [
            "1", "0", ".", "99999999", " ", "%", "M", "gib", "ms", "off", "é", "\n", ":", "/", "-",
        ];
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let picks = (0..rng.usize(..6)).map(|_| pieces[rng.usize(..pieces.len())]);
            fuzz_settings(String::from_iter(picks).as_bytes());
        }
    }

    #[test]
    fn an_arm_must_exist() {
        let arm = |text: &[u8]| parse(c"BANDITALLOC_ARM", text).map(|config| config.fixed_arm);
        assert_eq!([arm(b"0"), arm(b"3"), arm(b"4")], [Some(0), Some(3), None]);
    }
}
