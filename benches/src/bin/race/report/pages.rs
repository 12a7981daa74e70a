//! Regions of a Markdown page that lie between two marker comments.

use anyhow::{Result, bail, ensure};

/// `page` with `contents` between `<!-- begin NAME -->` and `<!-- end NAME -->`.
pub fn replace(page: &str, name: &str, contents: &str) -> Result<String> {
    let find = |marker: String| match Vec::from_iter(page.match_indices(&marker))[..] {
        [(start, _)] => Ok(start..start + marker.len()),
        ref found => bail!("`{marker}` must stand once, not {} times", found.len()),
    };
    let begin = find(format!("<!-- begin {name} -->"))?;
    let end = find(format!("<!-- end {name} -->"))?;
    ensure!(begin.end <= end.start, "`{name}` ends before it begins");
    let (before, after) = (&page[..begin.end], &page[end.start..]);
    Ok(format!("{before}\n\n{}\n\n{after}", contents.trim()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_named_region_changes() {
        let page = "a <!-- begin x -->old<!-- end x --> b <!-- begin xy -->c<!-- end xy -->";
        let expected = page.replace("old", "\n\nnew\n\n");
        assert_eq!(replace(page, "x", "new\n").unwrap(), expected);
        assert_eq!(replace(&expected, "x", "new").unwrap(), expected);
    }

    #[test]
    fn missing_repeated_and_swapped_markers_are_refused() {
        let (begin, end) = ("<!-- begin x -->", "<!-- end x -->");
        for markers in [&[begin][..], &[end], &[end, begin], &[begin, end, end]] {
            assert!(replace(&markers.concat(), "x", "").is_err(), "{markers:?}");
        }
    }
}
