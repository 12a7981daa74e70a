//! Finds the setting that an unknown variable was meant to be.

const PREFIX: &[u8] = b"BANDITALLOC_";

/// The test suite's own variables start with this.
const FOR_TESTS: &[u8] = b"BANDITALLOC_REQUIRE_";

/// Only so much of a setting's name is compared.
const LONGEST_NAME: usize = 32;

/// The length of the longest sequence of letters that both have in the same order, in either case.
fn in_common(text: &[u8], known: &[u8]) -> usize {
    let mut lengths = [0; LONGEST_NAME];
    for letter in text {
        let (mut diagonal, mut left) = (0, 0);
        for (length, other) in lengths.iter_mut().zip(known) {
            left = match letter.eq_ignore_ascii_case(other) {
                true => diagonal + 1,
                false => left.max(*length),
            };
            diagonal = core::mem::replace(length, left);
        }
    }
    lengths.into_iter().max().unwrap_or(0)
}

/// The nearest of `settings`, if `name` looks like one of them but is none.
pub(super) fn nearest<'a>(
    name: &[u8],
    settings: impl Iterator<Item = &'a [u8]> + Clone,
) -> Option<&'a [u8]> {
    // A slip of one letter in the prefix still counts.
    let start = &name[..name.len().min(PREFIX.len() + 1)];
    let is_ours = name.first()?.eq_ignore_ascii_case(&PREFIX[0])
        && in_common(start, PREFIX) + 1 >= PREFIX.len()
        && !name.starts_with(FOR_TESTS);
    let is_same = |known: &[u8]| known == name || cfg!(windows) && known.eq_ignore_ascii_case(name);
    (is_ours && !settings.clone().any(is_same)).then_some(())?;
    let rest = name.get(PREFIX.len() - 1..).unwrap_or_default();
    settings.max_by_key(|known| {
        let known = &known[PREFIX.len() - 1..];
        1000 * in_common(rest, known) / (rest.len() + known.len())
    })
}
