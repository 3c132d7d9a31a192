#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| jarkeeper::fuzzing::recipe(data));
