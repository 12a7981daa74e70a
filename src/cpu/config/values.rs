//! The ways to spell a switch, a time and a size.

use core::time::Duration;

fn is_one_of(text: &str, words: &[&str]) -> bool {
    words.iter().any(|word| word.eq_ignore_ascii_case(text))
}

pub(super) fn switch(text: &str) -> Option<bool> {
    let on = is_one_of(text, &["1", "on", "true", "yes", "y", "enable", "enabled"]);
    let off = is_one_of(
        text,
        &["0", "off", "false", "no", "n", "disable", "disabled"],
    );
    (on || off).then_some(on)
}

pub(super) fn is_off(text: &str) -> bool {
    switch(text) == Some(false) || is_one_of(text, &["never", "none", "-1"])
}

/// What `parse` makes of the text, or else `Some(None)` if that turns the setting off.
pub(super) fn unless_off<T>(text: &str, parse: impl FnOnce() -> Option<T>) -> Option<Option<T>> {
    let is_off = is_off(text) || is_one_of(text, &["max", "unlimited"]);
    parse().map(Some).or(is_off.then_some(None))
}

/// A finite number with no minus sign, perhaps with a fraction or an exponent.
fn number(text: &str) -> Option<f64> {
    let is_usable = |number: &f64| number.is_finite() && number.is_sign_positive();
    text.parse().ok().filter(is_usable)
}

/// A number times the worth of the unit that follows it.
fn quantity(text: &str, units: &[(&[&str], u64)]) -> Option<f64> {
    let (digits, unit) = text.split_at(text.trim_end_matches(char::is_alphabetic).len());
    let (_, worth) = units.iter().find(|(names, _)| is_one_of(unit, names))?;
    Some(number(digits.trim_end())? * *worth as f64)
}

pub(super) fn delay(text: &str) -> Option<Duration> {
    const MICROSECONDS: &[(&[&str], u64)] = &[
        (&["us"], 1),
        (&["", "ms", "msec"], 1000),
        (&["s", "sec", "secs", "second", "seconds"], 1_000_000),
        (&["m", "min", "mins", "minute", "minutes"], 60_000_000),
        (&["h", "hour", "hours"], 3_600_000_000),
    ];
    // This saturates after half a million years.
    quantity(text, MICROSECONDS).map(|micros| Duration::from_micros(micros.round() as u64))
}

/// More than zero.
pub(super) fn size(text: &str) -> Option<usize> {
    const BYTES: &[(&[&str], u64)] = &[
        (&["", "b"], 1),
        (&["k", "kb", "ki", "kib"], 1 << 10),
        (&["m", "mb", "mi", "mib"], 1 << 20),
        (&["g", "gb", "gi", "gib"], 1 << 30),
        (&["t", "tb", "ti", "tib"], 1 << 40),
    ];
    // Past the address space this saturates, which limits nothing, as asked.
    (quantity(text, BYTES).filter(|&bytes| bytes > 0.0)).map(|bytes| bytes as usize)
}

pub(super) fn percentage(text: &str, whole: impl FnOnce() -> Option<u64>) -> Option<usize> {
    let percent = number(text.strip_suffix('%')?.trim_end());
    let percent = percent.filter(|&percent| percent > 0.0 && percent <= 100.0)?;
    Some((whole()? as f64 * percent / 100.0) as usize)
}
