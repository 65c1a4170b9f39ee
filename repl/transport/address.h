/* Members' addresses: HOST:PORT, or [IPV6]:PORT. A member listens on the very text that the others
 * dial, so a wildcard is no address. */
#ifndef REPL_TRANSPORT_ADDRESS_H
#define REPL_TRANSPORT_ADDRESS_H

#include "base/error.h"

#include <netinet/in.h>
#include <stdbool.h>
#include <stdint.h>

enum {
    ADDRESS_ENDPOINTS_MAX = 4
};

struct endpoint {
    union {
        struct sockaddr any;
        struct sockaddr_in6 largest;
    };
    socklen_t size;
};

/* What an address stands for, best first. */
struct endpoints {
    struct endpoint items[ADDRESS_ENDPOINTS_MAX];
    uint32_t count;
};

/* Checks the form alone, and looks nothing up. -EINVAL. */
int address_check(const char *text, struct error *error);

/* Resolves an address whose host is a number. Never blocks. */
bool address_resolve_numeric(const char *text, struct endpoints *out);
/* Blocks. */
int address_resolve(const char *text, struct endpoints *out, struct error *error);

/* Resolves on another thread. Returns a descriptor that becomes readable once
 * address_lookup_result has the answer. The caller closes it, and may do so at any time. */
int address_lookup_start(const char *text, struct error *error);
int address_lookup_result(int fd, struct endpoints *out, struct error *error);

#endif
