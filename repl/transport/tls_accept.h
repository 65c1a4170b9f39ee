/* The network's receiving half. */
#ifndef REPL_TRANSPORT_TLS_ACCEPT_H
#define REPL_TRANSPORT_TLS_ACCEPT_H

#include "repl/transport/tls_loop.h"

int tls_accept_open(struct tls *tls, const char *address, struct error *error);
void tls_accept_callers(struct tls *tls);
void tls_accept_expire(struct tls *tls, uint64_t now_ns);
void tls_accept_close(struct tls *tls);

#endif
