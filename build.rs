//! Links the allocator's settings into the binary, however it is built or installed.

fn main() {
    const SETTINGS: &str = "src/allocator.c";
    println!("cargo::rerun-if-changed={SETTINGS}");
    // An object and not a library, since jemalloc has a weak default that would be found first.
    for object in cc::Build::new().file(SETTINGS).compile_intermediates() {
        println!("cargo::rustc-link-arg-bins={}", object.display());
    }
}
