//! Holds a workload's figures against its goal.

use banditalloc_benches::workloads::{Bound, Goal};
use serde::Serialize;

/// The label of the contestant that the goals are for, or the start of it.
const OURS: &str = "banditalloc";

#[derive(Serialize)]
pub struct Verdict {
    pub goal: Goal,
    /// Absent if a contestant that it follows from is not racing.
    pub bound: Option<f64>,
    /// Absent without a bound, or without a figure of ours.
    pub met: Option<bool>,
}

impl Verdict {
    /// `figures` has the label and the figure of each contestant that reported one.
    pub fn new(goal: Goal, figures: &[(&str, f64)]) -> Self {
        let of = |name: &str| {
            let own = figures.iter().find(|(label, _)| *label == name);
            let build = || figures.iter().find(|(label, _)| label.starts_with(name));
            own.or_else(build).map(|&(_, figure)| figure)
        };
        let bound = match goal.bound {
            Bound::AtMost(bound) | Bound::AtLeast(bound) => Some(bound),
            Bound::NearLeanest => (of("jemalloc").zip(of("system")))
                .map(|(jemalloc, system)| 1.25 * jemalloc.min(system) + 16.0),
            Bound::TimesMimalloc(factor) => of("mimalloc").map(|figure| factor * figure),
        };
        let met = of(OURS).zip(bound).map(|(ours, bound)| match goal.bound {
            Bound::AtLeast(_) => ours >= bound,
            _ => ours <= bound,
        });
        Self { goal, bound, met }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdict(bound: Bound, figures: &[(&str, f64)]) -> (Option<f64>, Option<bool>) {
        let verdict = Verdict::new(Goal { figure: "", bound }, figures);
        (verdict.bound, verdict.met)
    }

    #[test]
    fn a_fixed_bound_has_a_direction() {
        let ours = [("banditalloc", 50.0)];
        assert_eq!(verdict(Bound::AtMost(64.0), &ours).1, Some(true));
        assert_eq!(verdict(Bound::AtLeast(64.0), &ours).1, Some(false));
        assert_eq!(verdict(Bound::AtMost(64.0), &[("system", 1.0)]).1, None);
    }

    #[test]
    fn a_relative_bound_needs_all_its_peers() {
        let figures = [("banditalloc", 67.0), ("system", 80.0), ("jemalloc", 40.0)];
        let near = |figures| verdict(Bound::NearLeanest, figures);
        assert_eq!(near(&figures), (Some(66.0), Some(false)));
        assert_eq!(near(&figures[..2]), (None, None));
        let figures = [("banditalloc", 19.0), ("mimalloc-plain", 10.0)];
        let twice = verdict(Bound::TimesMimalloc(2.0), &figures);
        assert_eq!(twice, (Some(20.0), Some(true)));
    }
}
