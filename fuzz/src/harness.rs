//! Joins a module's `check` and `seeds` to libFuzzer.

use std::path::PathBuf;

/// The environment variable that names the folder into which a target writes its seeds when it starts.
pub const SEEDS_FOLDER: &str = "SAIP_FUZZ_SEEDS";

/// Makes a program of the module with this name.
#[macro_export]
macro_rules! fuzz_target {
    ($module:ident) => {
        libfuzzer_sys::fuzz_target!(
            init: $crate::write_seeds($crate::$module::seeds, $crate::$module::check),
            |input| {
                $crate::$module::check(input);
            }
        );
    };
}

/// Also checks each seed. One that the parser refuses would leave the assertions behind the parser untried.
pub fn write_seeds<Seed: AsRef<[u8]>>(seeds: fn() -> Vec<Seed>, check: fn(&[u8]) -> bool) {
    let Some(folder) = std::env::var_os(SEEDS_FOLDER).map(PathBuf::from) else { return };
    for (number, seed) in seeds().iter().map(Seed::as_ref).enumerate() {
        eprintln!("Checking seed {number}");
        assert!(check(seed), "this seed is refused: {}", seed.escape_ascii());
        std::fs::write(folder.join(format!("seed-{number}")), seed).expect("the folder for the seeds is writable");
    }
}
