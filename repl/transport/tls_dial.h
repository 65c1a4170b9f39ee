/* The network's sending half. */
#ifndef REPL_TRANSPORT_TLS_DIAL_H
#define REPL_TRANSPORT_TLS_DIAL_H

#include "repl/transport/tls_loop.h"

void tls_dial_open(struct tls *tls);
void tls_dial_expire(struct tls *tls, uint64_t now_ns);
void tls_dial_close(struct tls *tls);

#endif
