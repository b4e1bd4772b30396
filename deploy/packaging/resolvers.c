// Linked into the static binary only. For any other resolver that nsswitch.conf names, such as
// myhostname or mdns, a static glibc would load the system's own C library too, and can crash.
#include <nss.h>

__attribute__((constructor)) static void use_built_in_resolvers(void) {
    __nss_configure_lookup("hosts", "files dns");
}
