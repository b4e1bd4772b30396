/* jemalloc reads this at its start. Rust could define the symbol only in unsafe code.
 *
 * All workers share one pool of freed memory, which goes back to the system within a second. No
 * buffer is padded with a page, which would add a tenth to what a connection holds. */
const char *_rjem_malloc_conf =
    "narenas:1,background_thread:true,dirty_decay_ms:500,cache_oblivious:false";
