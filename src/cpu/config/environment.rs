//! Reads the settings from environment variables, without allocating.

use super::values::{delay, is_off, percentage, size, switch, unless_off};
use super::{Config, DEFAULT, cgroup, misspelling};
use crate::os;
use core::ffi::CStr;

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
        "milliseconds, a time such as 2s, or off",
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
    (
        c"BANDITALLOC_PROFILE_GROWTH",
        "a size of at least 1M, or off",
        |config, text| unless_off(text, || size(text)).map(|bytes| config.profile_growth = bytes),
    ),
    (c"BANDITALLOC_PROFILE_PEAK", SWITCH, |config, text| {
        switch(text).map(|on| config.profile_peak = on)
    }),
    // These two are read where they are used.
    (CHECKED, SWITCH, |_, text| switch(text).map(drop)),
    (PROFILE, "a path", |_, _| Some(())),
];

const CHECKED: &CStr = c"BANDITALLOC_CHECKED";
const PROFILE: &CStr = c"BANDITALLOC_PROFILE";

/// What the environment says of the checked mode. Unlike the settings, this needs no set-up.
pub(crate) fn checked_switch() -> Option<bool> {
    let mut is_on = None;
    os::with_variable(CHECKED, |value| {
        is_on = str::from_utf8(value).ok().map(str::trim).and_then(switch);
    });
    is_on
}

/// What `BANDITALLOC_PROFILE` holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ProfileFile {
    Unset,
    Off,
    On,
    Named,
}

impl ProfileFile {
    pub(crate) fn parse(value: &[u8]) -> Self {
        match str::from_utf8(value).map(str::trim) {
            Ok("") => Self::Unset,
            Ok(text) if is_off(text) => Self::Off,
            Ok(text) if switch(text).is_some() => Self::On,
            _ => Self::Named,
        }
    }

    pub(crate) fn now() -> Self {
        let mut file = Self::Unset;
        os::with_variable(PROFILE, |value| file = Self::parse(value));
        file
    }

    pub(crate) fn is_on(self) -> bool {
        matches!(self, Self::On | Self::Named)
    }
}

fn names() -> impl Iterator<Item = &'static [u8]> + Clone {
    VARIABLES.iter().map(|(name, ..)| name.to_bytes())
}

impl Config {
    /// Stores a variable's value; `None` if it is bad. An empty one counts as unset.
    fn store(&mut self, (_, _, store): &Variable, value: &[u8]) -> Option<()> {
        // A path need not be text. No other value has a question mark.
        let (text, mut changed) = (str::from_utf8(value).unwrap_or("?").trim(), *self);
        if !text.is_empty() {
            store(&mut changed, text)?;
        }
        changed.fault().is_none().then(|| *self = changed)
    }

    /// Reads the environment without allocating, and complains of bad values and names.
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
        config.name_missing_features();
        os::for_each_variable(|name| {
            if let Some(nearest) = misspelling::nearest(name, names()) {
                os::print_line(format_args!(
                    "banditalloc: {} is not a setting, and is ignored; the nearest is {}",
                    name.escape_ascii(),
                    nearest.escape_ascii(),
                ));
            }
        });
        config
    }

    fn name_missing_features(&self) {
        let complain_if = |is_asked: bool, name: &str, feature: &str| {
            if is_asked {
                os::print_line(format_args!(
                    "banditalloc: BANDITALLOC_{name} needs a build with the {feature} feature"
                ));
            }
        };
        if cfg!(not(feature = "profile")) {
            complain_if(ProfileFile::now().is_on(), "PROFILE", "profile");
            complain_if(self.profile_growth.is_some(), "PROFILE_GROWTH", "profile");
            complain_if(self.profile_peak, "PROFILE_PEAK", "profile");
        }
        if cfg!(not(feature = "checked")) {
            complain_if(checked_switch() == Some(true), "CHECKED", "checked");
        }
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
    misspelling::nearest(&[b"BANDITALLOC_", input].concat(), names());
    misspelling::nearest(input, names());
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
    fn delays_are_milliseconds_times_or_off() {
        let delay = |text: &str| {
            let config = parse(c"BANDITALLOC_PURGE_MS", text.as_bytes());
            config.map(|config| config.purge_delay.map(|delay| delay.as_millis()))
        };
        for (text, millis) in [
            ("0", 0),
            (" 250 ", 250),
            ("250ms", 250),
            ("+7 MS", 7),
            ("2s", 2000),
            ("0.29 sec", 290),
            ("1.5m", 90_000),
            ("1H", 3_600_000),
            ("1e3", 1000),
            ("3000us", 3),
        ] {
            assert_eq!(delay(text), Some(Some(millis)), "{text:?}");
        }
        for text in ["off", "False", "never", "-1"] {
            assert_eq!(delay(text), Some(None), "{text:?}");
        }
        for text in ["2x", "-2", "-2s", "ms", "on", "1e999", "nan s", "1m30s"] {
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
            ("1.048576E+6", 1),
            ("2.048e3k", 2),
        ] {
            assert_eq!(limit(text), Some(Some(mib << 20)), "{text:?}");
        }
        for text in ["off", "0", "max", "None"] {
            assert_eq!(limit(text), Some(None), "{text:?}");
        }
        for text in [
            "512", "1,5G", "-1G", "1e", "1e999", "inf", "G", "5 MM", "0%", "101%", "%", "1.2.3M",
        ] {
            assert_eq!(limit(text), None, "{text:?}");
        }
        assert_eq!(limit("1e9"), Some(Some(1_000_000_000)));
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
    fn a_misspelt_name_leads_to_the_nearest_setting() {
        let nearest = |name: &str| {
            let nearest = misspelling::nearest(name.as_bytes(), names());
            nearest.map(|name| &str::from_utf8(name).unwrap()["BANDITALLOC_".len()..])
        };
        for (name, meant) in [
            ("BANDITALLOC_LIMT", "LIMIT"),
            ("BANDITALLOC_MEMORY_LIMIT", "LIMIT"),
            ("BANDITALOC_LIMIT", "LIMIT"),
            ("BANDIT_ALLOC_STATS", "STATS"),
            ("BANDITALLOC_HUGEPAGES", "HUGE_PAGES"),
            ("BANDITALLOC_PURGE_DELAY", "PURGE_MS"),
            ("BANDITALLOC_PROF", "PROFILE"),
            ("banditalloc_lern", "LEARN"),
        ] {
            assert_eq!(nearest(name), Some(meant), "{name}");
        }
        for name in names().map(|name| str::from_utf8(name).unwrap()) {
            assert_eq!(nearest(name), None);
            for gap in 1..name.len() {
                let slip = [&name[..gap], &name[gap + 1..]].concat();
                assert_eq!(nearest(&slip), name.strip_prefix("BANDITALLOC_"), "{slip}");
            }
        }
        for name in [
            "",
            "PATH",
            "BANDIT_ARM",
            "MIMALLOC_STATS",
            "BANDITALLOC_REQUIRE_GPU",
        ] {
            assert_eq!(nearest(name), None, "{name}");
        }
    }

    #[test]
    fn a_profile_takes_a_switch_or_any_path() {
        use ProfileFile::*;
        let values: [&[u8]; 7] = [b" ", b"off", b"0", b"None\n", b"1", b"./off", b"\xff"];
        let expected = [Unset, Off, Off, Off, On, Named, Named];
        assert_eq!(values.map(ProfileFile::parse), expected);
        assert_eq!(parse(PROFILE, b"\xff"), Some(DEFAULT));
    }

    #[test]
    fn an_arm_must_exist() {
        let arm = |text: &[u8]| parse(c"BANDITALLOC_ARM", text).map(|config| config.fixed_arm);
        assert_eq!([arm(b"0"), arm(b"3"), arm(b"4")], [Some(0), Some(3), None]);
    }
}
