//! Statistics that one disturbed sample cannot move far.

/// Interpolates linearly between the two nearest ranks. `values` must not be empty.
fn quantile(values: &[f64], fraction: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    let rank = fraction * (sorted.len() - 1) as f64;
    let (below, above) = (sorted[rank.floor() as usize], sorted[rank.ceil() as usize]);
    below + (above - below) * rank.fract()
}

pub fn median(values: &[f64]) -> f64 {
    quantile(values, 0.5)
}

/// Half the interquartile range, as a share of the median.
pub fn spread(values: &[f64]) -> f64 {
    (quantile(values, 0.75) - quantile(values, 0.25)) / 2.0 / median(values)
}

pub fn geomean(values: &[f64]) -> f64 {
    (values.iter().map(|value| value.ln()).sum::<f64>() / values.len() as f64).exp()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn median_takes_the_middle_of_unsorted_values() {
        assert_eq!(median(&[3.0]), 3.0);
        assert_eq!(median(&[900.0, 1.0, 2.0]), 2.0);
        assert_eq!(median(&[4.0, 1.0, 900.0, 2.0]), 3.0);
    }

    #[test]
    fn spread_is_relative_and_ignores_an_outlier() {
        assert_eq!(spread(&[5.0]), 0.0);
        assert_eq!(spread(&[8.0, 9.0, 10.0, 11.0, 12.0]), 0.1);
        assert_eq!(spread(&[80.0, 90.0, 100.0, 110.0, 9000.0]), 0.1);
    }

    #[test]
    fn geomean_lets_a_loss_cancel_an_equal_win() {
        assert!((geomean(&[4.0, 0.25]) - 1.0).abs() < 1e-12);
        assert!((geomean(&[1.0, 2.0, 4.0]) - 2.0).abs() < 1e-12);
    }
}
