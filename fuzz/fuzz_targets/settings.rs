//! Any bytes as the value of each environment variable, and as each cgroup file.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| banditalloc::fuzz_settings(input));
