/* One TLS connection, and the only code that knows OpenSSL.
 *
 * Both sides hold a pre-shared key, HMAC-SHA256(the cluster's key, a label), and mix it with an
 * ephemeral Diffie-Hellman exchange. There are no certificates, tickets or early data.
 *
 * OpenSSL reads and writes buffers, which tls_link_pull and tls_link_push move from and to the
 * socket. So many records cost one system call, and none raises SIGPIPE.
 */
#ifndef REPL_TRANSPORT_TLS_LINK_H
#define REPL_TRANSPORT_TLS_LINK_H

#include "base/error.h"
#include "repl/transport/net.h"

#include <openssl/types.h>
#include <stdbool.h>
#include <sys/types.h>

enum {
    TLS_RECORD_BYTES = 16384,
    /* The writes after which a link changes its traffic key: AES-GCM wears out with use. */
    TLS_RECORDS_PER_KEY = 1 << 16
};

/* What the links of one member share. It must not move while open. */
struct tls_keyring {
    SSL_CTX *context;
    uint8_t secret[32];
};

int tls_keyring_open(struct tls_keyring *keyring, const uint8_t key[NET_KEY_BYTES],
                     struct error *error);
void tls_keyring_close(struct tls_keyring *keyring);

struct tls_link {
    int fd; /* the caller's to close */
    SSL *ssl;
    BIO *wire;
    uint64_t records;
};

enum tls_side {
    TLS_DIALER,
    TLS_ACCEPTOR
};

int tls_link_open(struct tls_link *link, const struct tls_keyring *keyring, int fd,
                  enum tls_side side, struct error *error);
/* Zeroed memory is a closed link. */
void tls_link_close(struct tls_link *link);

/* Reads the socket once. Returns 1 if it may hold more, and -ECONNRESET at its end. */
int tls_link_pull(struct tls_link *link, struct error *error);
/* Writes to the socket what it will take. */
int tls_link_push(struct tls_link *link, struct error *error);
size_t tls_link_unsent(const struct tls_link *link);

/* Goes on with what has been pulled, and pushes its answer. 0 once both sides have proved that they
 * hold the key, -EWOULDBLOCK until then, -EKEYREJECTED for another key, -EPROTO for another
 * protocol. */
int tls_link_handshake(struct tls_link *link, struct error *error);
/* An acceptor has seen a greeting that was made with the key. It may yet be a replayed one. */
bool tls_link_greeted(const struct tls_link *link);

/* Decrypts what has been pulled, a record at a time. Returns the size; 0 if there is no more. */
ssize_t tls_link_read(struct tls_link *link, uint8_t bytes[TLS_RECORD_BYTES], struct error *error);
/* Encrypts as much as there is room for until the next push, and returns how much that was. */
ssize_t tls_link_write(struct tls_link *link, const uint8_t *bytes, size_t size,
                       struct error *error);

#endif
