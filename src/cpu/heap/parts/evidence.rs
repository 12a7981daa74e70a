//! Whether the program fills the blocks that it asks for.
//!
//! Programs repeat themselves, so blocks are sorted into kinds, by size and by how they were asked
//! for. Now and then one block of a kind goes on small pages as a witness. If the program fills it,
//! the kind earns credit: so many clean pages, which its next blocks get as huge pages. A wrong guess
//! thus wastes no more than one grant of credit.

use super::units::{FRAME, PAGE};
use core::ops::Range;

/// The least and the most credit that one witness earns. In between it is a quarter of what the kind
/// has had lately, which is what a sudden change of habit can then waste.
const MIN_GRANT: usize = (4 << 20) / PAGE;
const MAX_GRANT: usize = (32 << 20) / PAGE;

/// What kinds without a record may take before any witness is heard.
const FIRST_CREDIT: usize = (1 << 20) / PAGE;

/// No longer block gets huge pages on a mere guess that it will be filled from the front.
pub(crate) const MAX_GUESS: usize = (128 << 20) / PAGE;

/// A witness is looked at so often, at intervals that double up to a frame, before it counts as sparse.
const LOOKS: u8 = 8;

/// After that, so many in a row must be filled: a kind may mix both sorts of block.
const PROOFS_AFTER_DOUBT: u8 = 4;

/// One for each doubling, from a page to 1 GiB and more.
const SIZES: usize = 19;

/// How a block was asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Plain,
    /// Such blocks are often written here and there, and not from the front.
    Zeroed,
    Grown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Kind {
    size: u8,
    pub(crate) origin: Origin,
}

impl Kind {
    /// Blocks under a page have no kind: they share their pages, which are taken to be filled.
    pub(crate) fn of(bytes: usize, origin: Origin) -> Option<Self> {
        let doublings = (bytes.checked_sub(1)? / PAGE).checked_ilog2();
        let size = doublings.map_or(0, |log| log as usize + 1).min(SIZES - 1) as u8;
        (bytes >= PAGE).then_some(Self { size, origin })
    }

    pub(crate) fn index(self) -> usize {
        self.origin as usize * SIZES + usize::from(self.size)
    }
}

/// A block on small pages. It may be freed meanwhile, which at worst spoils a guess.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Witness {
    kind: Kind,
    pub(crate) pages: Range<usize>,
}

/// What is known of one kind. Counts are in pages.
struct Record {
    witness: Option<Witness>,
    credit: usize,
    /// What it was granted since the last timed purge.
    granted: usize,
    /// What it has taken on trust without a witness of its own.
    borrowed: usize,
    until_look: usize,
    looks: u8,
    /// How many more witnesses must be filled before it is trusted again.
    doubt: u8,
    is_proven: bool,
}

pub(crate) struct Evidence {
    records: [Record; 3 * SIZES],
    /// What kinds without a record have taken, and may take beyond [`FIRST_CREDIT`]. A program that
    /// fills one kind of block is likely to fill the next.
    common_spent: usize,
    common_grant: usize,
    /// The kind that last got a witness.
    latest: usize,
    /// Whether any witness has turned out sparse.
    pub(crate) has_doubts: bool,
}

impl Evidence {
    pub(crate) const fn new() -> Self {
        const BLANK: Record = Record {
            witness: None,
            credit: 0,
            granted: 0,
            until_look: 0,
            looks: 0,
            doubt: 0,
            is_proven: false,
            borrowed: 0,
        };
        Self {
            records: [BLANK; 3 * SIZES],
            common_spent: 0,
            common_grant: 0,
            latest: 0,
            has_doubts: false,
        }
    }

    pub(crate) fn is_doubted(&self, kind: Kind) -> bool {
        self.records[kind.index()].doubt > 0
    }

    /// A bit for each kind that is doubted, by its index.
    pub(crate) fn doubted(&self) -> u64 {
        let records = self.records.iter().rev();
        records.fold(0, |mask, record| mask << 1 | u64::from(record.doubt > 0))
    }

    pub(crate) fn is_witness(&self, kind: Kind, pages: &Range<usize>) -> bool {
        (self.records[kind.index()].witness.as_ref()).is_some_and(|witness| witness.pages == *pages)
    }

    pub(crate) fn is_proven(&self, kind: Kind) -> bool {
        self.records[kind.index()].is_proven
    }

    /// Whether to take a block of `pages` as one that will be filled. One that `reuses` resident pages
    /// risks less.
    pub(crate) fn trusts(&self, kind: Kind, pages: usize, reuses: bool) -> bool {
        let record = &self.records[kind.index()];
        if record.is_proven {
            let may_overdraw = kind.origin != Origin::Zeroed || pages <= MAX_GUESS;
            return reuses || record.credit > 0 && may_overdraw;
        }
        let is_first = record.borrowed == 0;
        let may_borrow = (is_first || record.borrowed + pages <= FRAME)
            && self.common_spent + pages <= FIRST_CREDIT + self.common_grant;
        record.doubt == 0
            && record.witness.is_none()
            && (may_borrow || is_first && reuses && pages >= FRAME)
    }

    /// Pays for a trusted block of `pages`, of which some were `clean`.
    pub(crate) fn charge(&mut self, kind: Kind, pages: usize, clean: usize) {
        let record = &mut self.records[kind.index()];
        if record.is_proven {
            record.credit = record.credit.saturating_sub(clean);
        } else if record.doubt == 0 {
            record.borrowed = (record.borrowed + pages).min(FRAME);
            self.common_spent = (self.common_spent + pages).min(MAX_GRANT);
        }
    }

    /// Offers a block that was not trusted as a witness, and tells whether it is one now.
    pub(crate) fn appoint(&mut self, kind: Kind, pages: Range<usize>) -> bool {
        let record = &mut self.records[kind.index()];
        if record.witness.is_some() {
            return false;
        }
        record.witness = Some(Witness { kind, pages });
        (record.until_look, record.looks) = (0, 0);
        self.latest = kind.index();
        true
    }

    /// The witness to look at, if one is due, before a block of `pages` goes without trust.
    pub(crate) fn due(&mut self, kind: Kind, pages: usize) -> Option<Witness> {
        let own = &self.records[kind.index()];
        let is_stranger = own.witness.is_none() && !own.is_proven && own.doubt == 0;
        let record = &mut self.records[if is_stranger {
            self.latest
        } else {
            kind.index()
        }];
        let rest = record.until_look.checked_sub(pages);
        record.until_look = rest.unwrap_or(0);
        record.witness.clone().filter(|_| rest.is_none())
    }

    /// The first witness of the kinds from this number on, and the number after its kind's.
    pub(crate) fn witness_from(&self, first: usize) -> Option<(Witness, usize)> {
        let mut records = self.records.iter().enumerate().skip(first);
        records.find_map(|(index, record)| Some((record.witness.clone()?, index + 1)))
    }

    /// Takes note of a look, unless another thread has settled that witness meanwhile.
    pub(crate) fn hear(&mut self, witness: &Witness, is_filled: bool) {
        let record = &mut self.records[witness.kind.index()];
        if record.witness.as_ref() != Some(witness) {
            return;
        }
        if is_filled {
            record.witness = None;
            record.doubt = record.doubt.saturating_sub(1);
            if record.doubt == 0 {
                // A long witness was costly, so it has to earn more.
                let length = witness.pages.len();
                let least = MIN_GRANT.max(length.saturating_mul(4) + 4 * length.min(4 * FRAME));
                record.credit = (record.granted / 4).min(MAX_GRANT).max(least);
                record.granted = record.granted.saturating_add(record.credit);
                record.is_proven = true;
                (self.common_spent, self.common_grant) = (0, least.min(MAX_GRANT / 4));
            }
        } else if record.looks + 1 < LOOKS {
            record.looks += 1;
            record.until_look = match record.doubt {
                0 => (FRAME >> (LOOKS - 2) << record.looks).min(FRAME),
                _ => FRAME,
            };
        } else {
            (record.witness, record.credit, record.granted) = (None, 0, 0);
            (record.doubt, record.is_proven) = (PROOFS_AFTER_DOUBT, false);
            (self.common_spent, self.common_grant) = (FIRST_CREDIT, 0);
            self.has_doubts = true;
        }
    }

    /// Lets old proof count for less, at a timed purge.
    pub(crate) fn age(&mut self) {
        for record in self.records.iter_mut().filter(|record| record.is_proven) {
            record.granted /= 2;
            record.credit = record.credit.min(MAX_GRANT);
        }
    }
}

/// Whether `pages` count as filled, by a function that counts the written ones of a range. Rounding
/// up to a size class leaves up to a fifth of a block unused, and a vector that has moved has a
/// fifth to spare: the first should pass, and the second should not.
pub(crate) fn is_filled(pages: Range<usize>, written: impl Fn(Range<usize>) -> usize) -> bool {
    const SAMPLES: usize = 8;
    const SAMPLE: usize = 32;
    let is_enough = |written: usize, of: usize| 16 * written >= 13 * of;
    if pages.len() <= SAMPLES * SAMPLE {
        return is_enough(written(pages.clone()), pages.len());
    }
    let stride = (pages.len() - SAMPLE) / (SAMPLES - 1);
    let sample = |index: usize| {
        let start = pages.start + index * stride;
        written(start..start + SAMPLE)
    };
    // The rest of a long witness may be on huge pages, where one write passes for many.
    let head = sample(0);
    is_enough(head, SAMPLE)
        && is_enough(
            head + (1..SAMPLES).map(sample).sum::<usize>(),
            SAMPLES * SAMPLE,
        )
}
