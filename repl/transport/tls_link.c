#include "repl/transport/tls_link.h"

#include "base/util.h"

#include <errno.h>
#include <openssl/err.h>
#include <openssl/hmac.h>
#include <openssl/ssl.h>
#include <string.h>
#include <sys/socket.h>

enum {
    BULK_BUFFER_BYTES = 256 * 1024,     /* in the direction of the messages */
    HANDSHAKE_BUFFER_BYTES = 16 * 1024, /* in the other */
    RECORD_OVERHEAD_BYTES = 256         /* more than a record and a change of key add */
};

/* Names the secret in the clear, and is the label that derives it. */
static const uint8_t identity[] = "lapsefs cluster 1";

/* Empties OpenSSL's queue of errors, which must be empty before each of its calls. */
static int openssl_error(struct error *error, int code, const char *what)
{
    const char *reason = ERR_reason_error_string(ERR_peek_error());
    ERR_clear_error();
    return error_set(error, code, "%s (%s)", what, reason ? reason : "no reason given");
}

static SSL_SESSION *make_session(SSL *ssl)
{
    static const uint8_t aes_128_gcm_sha256[] = {0x13, 0x01};
    const struct tls_keyring *keyring = SSL_CTX_get_app_data(SSL_get_SSL_CTX(ssl));
    const SSL_CIPHER *cipher = SSL_CIPHER_find(ssl, aes_128_gcm_sha256);
    SSL_SESSION *session = SSL_SESSION_new();
    if (session && cipher && SSL_SESSION_set_cipher(session, cipher) &&
        SSL_SESSION_set_protocol_version(session, TLS1_3_VERSION) &&
        SSL_SESSION_set1_master_key(session, keyring->secret, sizeof(keyring->secret)))
        return session;
    SSL_SESSION_free(session);
    return NULL;
}

static int offer_secret(SSL *ssl, const EVP_MD *digest, const uint8_t **name, size_t *name_size,
                        SSL_SESSION **session)
{
    (void)digest; /* there is one cipher suite */
    *name = identity;
    *name_size = sizeof(identity) - 1;
    *session = make_session(ssl);
    return *session != NULL;
}

static int find_secret(SSL *ssl, const uint8_t *name, size_t name_size, SSL_SESSION **session)
{
    if (name_size != sizeof(identity) - 1 || memcmp(name, identity, name_size) != 0)
        return 0;
    *session = make_session(ssl);
    return *session != NULL;
}

/* Whoever shows a certificate is avoiding the key. */
static int refuse_certificate(X509_STORE_CTX *store, void *argument)
{
    (void)argument;
    X509_STORE_CTX_set_error(store, X509_V_ERR_CERT_REJECTED);
    return 0;
}

int tls_keyring_open(struct tls_keyring *keyring, const uint8_t key[NET_KEY_BYTES],
                     struct error *error)
{
    SSL_CTX *context = keyring->context = SSL_CTX_new(TLS_method());
    if (!context ||
        !HMAC(EVP_sha256(), key, NET_KEY_BYTES, identity, sizeof(identity) - 1, keyring->secret,
              NULL) ||
        !SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION) ||
        !SSL_CTX_set_max_proto_version(context, TLS1_3_VERSION) ||
        !SSL_CTX_set_ciphersuites(context, "TLS_AES_128_GCM_SHA256") ||
        !SSL_CTX_set_num_tickets(context, 0) || !SSL_CTX_set_max_early_data(context, 0) ||
        !SSL_CTX_set_app_data(context, keyring)) {
        const int result = openssl_error(error, -ENOTSUP, "OpenSSL cannot provide TLS 1.3");
        tls_keyring_close(keyring);
        return result;
    }
    SSL_CTX_clear_options(context, SSL_OP_ALLOW_NO_DHE_KEX | SSL_OP_ENABLE_MIDDLEBOX_COMPAT);
    SSL_CTX_set_options(context, SSL_OP_NO_TICKET);
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
    SSL_CTX_set_cert_verify_callback(context, refuse_certificate, NULL);
    SSL_CTX_set_psk_use_session_callback(context, offer_secret);
    SSL_CTX_set_psk_find_session_callback(context, find_secret);
    return 0;
}

void tls_keyring_close(struct tls_keyring *keyring)
{
    SSL_CTX_free(keyring->context);
    keyring->context = NULL;
    OPENSSL_cleanse(keyring->secret, sizeof(keyring->secret));
}

int tls_link_open(struct tls_link *link, const struct tls_keyring *keyring, int fd,
                  enum tls_side side, struct error *error)
{
    const bool dials = side == TLS_DIALER;
    *link = (struct tls_link){.fd = fd, .ssl = SSL_new(keyring->context)};
    BIO *inner;
    if (!link->ssl ||
        !BIO_new_bio_pair(&inner, dials ? BULK_BUFFER_BYTES : HANDSHAKE_BUFFER_BYTES, &link->wire,
                          dials ? HANDSHAKE_BUFFER_BYTES : BULK_BUFFER_BYTES)) {
        tls_link_close(link);
        return openssl_error(error, -ENOMEM, "cannot start TLS");
    }
    SSL_set_bio(link->ssl, inner, inner);
    SSL_set_verify(link->ssl, dials ? SSL_VERIFY_PEER : SSL_VERIFY_NONE, NULL);
    if (dials)
        SSL_set_connect_state(link->ssl);
    else
        SSL_set_accept_state(link->ssl);
    return 0;
}

void tls_link_close(struct tls_link *link)
{
    SSL_free(link->ssl);
    BIO_free(link->wire);
    *link = (struct tls_link){0};
}

static int socket_error(struct error *error)
{
    if (errno == EAGAIN || errno == EINTR)
        return 0;
    return error_system(error, -errno, "the connection failed");
}

static int closed_error(struct error *error)
{
    return error_set(error, -ECONNRESET, "it closed the connection");
}

int tls_link_pull(struct tls_link *link, struct error *error)
{
    char *space;
    const int room = BIO_nwrite0(link->wire, &space);
    if (room <= 0)
        return error_set(error, -EPROTO, "it sends without reading");
    const ssize_t size = recv(link->fd, space, (size_t)room, MSG_DONTWAIT);
    if (size < 0)
        return socket_error(error);
    if (size == 0)
        return closed_error(error);
    (void)BIO_nwrite(link->wire, &space, (int)size);
    return size == room;
}

int tls_link_push(struct tls_link *link, struct error *error)
{
    /* The buffer is a ring, so its bytes may lie in two runs. */
    while (tls_link_unsent(link) > 0) {
        char *bytes;
        const int run = BIO_nread0(link->wire, &bytes);
        const ssize_t size = send(link->fd, bytes, (size_t)run, MSG_DONTWAIT | MSG_NOSIGNAL);
        if (size < 0)
            return socket_error(error);
        (void)BIO_nread(link->wire, &bytes, (int)size);
        if (size < run)
            break;
    }
    return 0;
}

size_t tls_link_unsent(const struct tls_link *link)
{
    return link->wire ? BIO_ctrl_pending(link->wire) : 0;
}

static int handshake_error(struct error *error)
{
    switch (ERR_GET_REASON(ERR_peek_error())) {
    case SSL_R_BINDER_DOES_NOT_VERIFY:
    /* The two alerts with which versions of OpenSSL answer that. */
    case SSL_R_SSLV3_ALERT_ILLEGAL_PARAMETER:
    case SSL_R_TLSV1_ALERT_DECRYPT_ERROR:
        ERR_clear_error();
        return error_set(error, -EKEYREJECTED,
                         "it holds a different cluster key; give every member the same key file");
    default:
        return openssl_error(error, -EPROTO, "it does not speak TLS 1.3 with a cluster key");
    }
}

int tls_link_handshake(struct tls_link *link, struct error *error)
{
    const int status = SSL_do_handshake(link->ssl);
    if (status != 1 && SSL_get_error(link->ssl, status) != SSL_ERROR_WANT_READ) {
        struct error ignored;
        (void)tls_link_push(link, &ignored); /* the alert tells the other side why */
        return handshake_error(error);
    }
    const int result = tls_link_push(link, error);
    if (result < 0)
        return result;
    if (status != 1)
        return -EWOULDBLOCK;
    /* To OpenSSL a pre-shared key is a resumed session. */
    if (!SSL_session_reused(link->ssl))
        return error_set(error, -EPROTO, "it did not use the cluster key");
    return 0;
}

bool tls_link_greeted(const struct tls_link *link)
{
    return SSL_session_reused(link->ssl) == 1;
}

ssize_t tls_link_read(struct tls_link *link, uint8_t bytes[TLS_RECORD_BYTES], struct error *error)
{
    const int size = SSL_read(link->ssl, bytes, TLS_RECORD_BYTES);
    if (size > 0)
        return size;
    switch (SSL_get_error(link->ssl, size)) {
    case SSL_ERROR_WANT_READ:
        return 0;
    case SSL_ERROR_ZERO_RETURN:
        return closed_error(error);
    default:
        return openssl_error(error, -EPROTO, "what it sent was damaged on the way");
    }
}

ssize_t tls_link_write(struct tls_link *link, const uint8_t *bytes, size_t size,
                       struct error *error)
{
    size_t done = 0;
    while (done < size) {
        /* With room for the whole record, OpenSSL never holds half of a write. */
        const size_t length = (size_t)min_u64(size - done, TLS_RECORD_BYTES);
        if (BIO_ctrl_get_write_guarantee(SSL_get_wbio(link->ssl)) < length + RECORD_OVERHEAD_BYTES)
            break;
        if (++link->records % TLS_RECORDS_PER_KEY == 0 &&
            !SSL_key_update(link->ssl, SSL_KEY_UPDATE_NOT_REQUESTED))
            return openssl_error(error, -EPROTO, "cannot change the traffic key");
        if (SSL_write(link->ssl, bytes + done, (int)length) != (int)length)
            return openssl_error(error, -EPROTO, "cannot encrypt");
        done += length;
    }
    return (ssize_t)done;
}
