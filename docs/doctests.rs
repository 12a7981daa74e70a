//! Makes doc tests of the Rust code in the manual.

macro_rules! pages {
    ($($(#[$condition:meta])? $name:ident = $file:literal;)+) => {$(
        $(#[$condition])?
        #[doc = include_str!($file)]
        mod $name {}
    )+};
}

pages! {
    readme = "../README.md";
    configuration = "configuration.md";
    high_rss = "high-rss.md";
    #[cfg(feature = "allocator-api2")]
    platforms = "platforms.md";
    #[cfg(feature = "malloc")]
    malloc = "malloc.md";
    #[cfg(feature = "profile")]
    profiling = "profiling.md";
    #[cfg(feature = "tasks")]
    tasks = "tasks.md";
}
