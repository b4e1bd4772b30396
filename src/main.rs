// It costs less than mimalloc or glibc's allocator. Its settings are in allocator.c.
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

fn main() -> std::process::ExitCode {
    oblivious_relay::run()
}
