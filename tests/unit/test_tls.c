/* The cluster's network, between real sockets on loopback. */
#include "base/monotonic.h"
#include "base/random.h"
#include "repl/transport/address.h"
#include "repl/transport/tls.h"
#include "repl/transport/tls_frame.h"
#include "repl/transport/tls_loop.h"
#include "tests/unit/testing.h"

#include <openssl/err.h>
#include <openssl/ssl.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define MESSAGE_BYTES_MAX (24 * MIB)
#define TIMEOUT_NS (30 * NS_PER_S)

struct node {
    struct tls *tls;
    struct tls_options options;
    char address[NET_ADDRESS_BYTES];
    struct buffer received; /* the messages, end to end */
    uint32_t messages;
    uint32_t losses;
    uint32_t reports;
    char report[1024]; /* the last */
};

static struct node alice, bob;

/* Runs both nodes as a daemon would: only when their descriptors say so. */
static void turn(uint64_t deadline_ns)
{
    assert_true(monotonic_ns() < deadline_ns);
    struct tls *const all[] = {alice.tls, bob.tls};
    struct pollfd fds[2];
    for (size_t i = 0; i < 2; i++)
        fds[i] = (struct pollfd){.fd = all[i] ? tls_event_fd(all[i]) : -1, .events = POLLIN};
    assert_true(poll(fds, 2, 2) >= 0);
    for (size_t i = 0; i < 2; i++)
        if (fds[i].revents)
            tls_poll(all[i]);
}

#define RUN_UNTIL(condition)                                                 \
    for (const uint64_t end_ns = monotonic_ns() + TIMEOUT_NS; !(condition);) \
    turn(end_ns)

static void on_receive(void *context, const uint8_t *bytes, size_t size)
{
    struct node *node = context;
    node->messages++;
    assert_int_equal(buffer_append(&node->received, bytes, size), 0);
}

static void on_lost(void *context, const char *address)
{
    struct node *node = context;
    assert_string_equal(address, node == &alice ? bob.address : alice.address);
    node->losses++;
}

static void on_report(void *context, const char *text)
{
    struct node *node = context;
    node->reports++;
    (void)snprintf(node->report, sizeof(node->report), "%s", text);
}

static uint16_t free_port(void)
{
    struct sockaddr_in name = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    socklen_t size = sizeof(name);
    const int fd = socket(AF_INET, SOCK_STREAM, 0);
    assert_int_equal(bind(fd, (struct sockaddr *)&name, size), 0);
    assert_int_equal(getsockname(fd, (struct sockaddr *)&name, &size), 0);
    close(fd);
    return ntohs(name.sin_port);
}

static void stop(struct node *node)
{
    tls_close(node->tls);
    node->tls = NULL;
}

static void restart(struct node *node)
{
    stop(node);
    struct error error;
    if (tls_open(&node->options, &node->tls, &error) < 0)
        fail_msg("%s", error.text);
}

static void start(struct node *node, const char *host)
{
    stop(node);
    *node = (struct node){.options = {.address = node->address,
                                      .key = "the key of the whole cluster",
                                      .message_bytes_max = MESSAGE_BYTES_MAX,
                                      .listener = {on_receive, on_lost, node},
                                      .report = on_report,
                                      .report_context = node}};
    (void)snprintf(node->address, sizeof(node->address), "%s:%u", host, free_port());
    restart(node);
}

static int set_up(void **state)
{
    (void)state;
    start(&alice, "127.0.0.1");
    start(&bob, "127.0.0.1");
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    stop(&alice);
    stop(&bob);
    buffer_free(&alice.received);
    buffer_free(&bob.received);
    return 0;
}

static void post(struct node *from, const struct node *to, const void *bytes, size_t size)
{
    struct net *net = tls_net(from->tls);
    net->send(net, to->address, bytes, size);
    net->flush(net);
}

static size_t backlog(void)
{
    return tls_net(alice.tls)->backlog(tls_net(alice.tls), bob.address);
}

static void assert_alice_reaches_bob(void)
{
    const uint32_t before = bob.messages;
    post(&alice, &bob, "hello", 5);
    RUN_UNTIL(bob.messages > before);
    assert_int_equal(bob.messages, before + 1);
    assert_memory_equal(bob.received.bytes + bob.received.size - 5, "hello", 5);
}

static void assert_says(const char *text, const char *words)
{
    if (!strstr(text, words))
        fail_msg("'%s' lacks '%s'", text, words);
}

/* A plain connection to bob. */
static int call_bob(const void *bytes, size_t size)
{
    struct endpoints endpoints;
    assert_true(address_resolve_numeric(bob.address, &endpoints));
    const int fd = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0);
    assert_true(connect(fd, &endpoints.items[0].any, endpoints.items[0].size) == 0 ||
                errno == EINPROGRESS);
    assert_int_equal(poll(&(struct pollfd){.fd = fd, .events = POLLOUT}, 1, 10000), 1);
    assert_int_equal(write(fd, bytes, size), size);
    return fd;
}

static bool hung_up(int fd)
{
    return poll(&(struct pollfd){.fd = fd, .events = POLLRDHUP}, 1, 0) == 1;
}

TEST(test_holders_of_the_key_hear_each_other)
{
    assert_alice_reaches_bob();
    post(&bob, &alice, "", 0);
    RUN_UNTIL(alice.messages == 1);
    assert_int_equal(alice.received.size + backlog(), 0);
    assert_int_equal(alice.reports + bob.reports + alice.losses + bob.losses, 0);
}

TEST(test_a_member_is_reached_by_its_name)
{
    start(&bob, "localhost");
    assert_alice_reaches_bob();
}

TEST(test_a_wrong_key_passes_nothing_and_both_sides_say_so_once)
{
    bob.options.key[NET_KEY_BYTES - 1] ^= 1;
    restart(&bob);
    for (uint32_t attempt = 0; attempt < 3; attempt++) {
        post(&alice, &bob, "hello", 5);
        RUN_UNTIL(backlog() == 0);
    }
    assert_int_equal(bob.messages + alice.losses, 0);
    assert_int_equal(alice.reports, 1);
    assert_int_equal(bob.reports, 1);
    assert_says(alice.report, "different cluster key");
    assert_says(alice.report, bob.address);
    assert_says(bob.report, "different cluster key");
}

TEST(test_a_frame_in_plain_text_is_not_parsed)
{
    const int fd = call_bob("\5\0\0\0hello", 9);
    RUN_UNTIL(hung_up(fd));
    close(fd);
    assert_int_equal(bob.messages, 0);
    assert_says(bob.report, "does not speak TLS 1.3");
    assert_alice_reaches_bob();
}

/* The reason for which an ordinary client, with no key, fails to connect. */
static int stock_client_failure(int version)
{
    SSL_CTX *context = SSL_CTX_new(TLS_client_method());
    assert_true(SSL_CTX_set_max_proto_version(context, version));
    SSL *ssl = SSL_new(context);
    const int fd = call_bob("", 0);
    assert_true(SSL_set_fd(ssl, fd));
    RUN_UNTIL(SSL_connect(ssl) == 1 || ERR_peek_error() != 0);
    const int reason = ERR_GET_REASON(ERR_peek_error());
    ERR_clear_error();
    SSL_free(ssl);
    SSL_CTX_free(context);
    close(fd);
    return reason;
}

TEST(test_tls_1_2_is_refused)
{
    assert_int_equal(stock_client_failure(TLS1_2_VERSION), SSL_R_TLSV1_ALERT_PROTOCOL_VERSION);
}

TEST(test_tls_1_3_without_a_key_is_refused)
{
    assert_int_equal(stock_client_failure(TLS1_3_VERSION), SSL_R_SSLV3_ALERT_HANDSHAKE_FAILURE);
}

TEST(test_an_oversized_frame_ends_its_connection)
{
    struct error error;
    struct tls_link link;
    const int fd = call_bob("", 0);
    assert_int_equal(tls_link_open(&link, &alice.tls->keyring, fd, TLS_DIALER, &error), 0);
    RUN_UNTIL(tls_link_pull(&link, &error) >= 0 && tls_link_handshake(&link, &error) == 0);
    EVP_PKEY *ephemeral = NULL;
    assert_true(SSL_get_peer_tmp_key(link.ssl, &ephemeral));
    EVP_PKEY_free(ephemeral);

    uint8_t head[TLS_FRAME_HEAD_BYTES];
    struct encoder out = encoder_make(head, sizeof(head));
    encode_u32(&out, TLS_FRAME_BYTES_MAX + 1);
    assert_int_equal(tls_link_write(&link, head, sizeof(head), &error), sizeof(head));
    assert_int_equal(tls_link_push(&link, &error), 0);
    RUN_UNTIL(hung_up(fd));
    tls_link_close(&link);
    close(fd);
    assert_int_equal(bob.messages, 0);
    assert_says(bob.report, "a frame of 65537 bytes");
}

TEST(test_a_message_over_either_sides_limit_is_dropped)
{
    static const uint8_t large[3 * TLS_FRAME_BYTES_MAX];
    bob.options.message_bytes_max = sizeof(large) - 1;
    restart(&bob);
    post(&alice, &bob, large, sizeof(large));
    RUN_UNTIL(alice.losses == 1);
    assert_says(bob.report, "a message over the limit");
    post(&bob, &alice, large, sizeof(large));
    assert_says(bob.report, "dropped a message to");
    assert_int_equal(alice.messages + bob.messages, 0);
    assert_alice_reaches_bob();
}

TEST(test_messages_of_every_size_arrive_whole_and_in_order)
{
    const size_t sizes[] = {1,
                            TLS_RECORD_BYTES - 7,
                            0,
                            TLS_FRAME_BYTES_MAX,
                            MESSAGE_BYTES_MAX,
                            TLS_FRAME_BYTES_MAX + 1,
                            3 * MIB,
                            2};
    struct random random = {1};
    struct buffer sent = {0};
    assert_alice_reaches_bob();
    bob.received.size = bob.messages = 0;
    for (size_t i = 0, at = 0; i < ARRAY_COUNT(sizes); at += sizes[i++]) {
        while (sent.size < at + sizes[i])
            assert_int_equal(buffer_append(&sent, &(uint64_t){random_next(&random)}, 8), 0);
        post(&alice, &bob, sent.bytes + at, sizes[i]);
        if (i + 1 == ARRAY_COUNT(sizes))
            sent.size = at + sizes[i];
    }
    assert_true(backlog() > 0);
    RUN_UNTIL(bob.messages == ARRAY_COUNT(sizes));
    assert_int_equal(bob.received.size, sent.size);
    assert_true(memcmp(bob.received.bytes, sent.bytes, sent.size) == 0);
    assert_int_equal(backlog(), 0);
    buffer_free(&sent);
}

TEST(test_a_stream_may_be_cut_anywhere)
{
    uint8_t large[TLS_FRAME_BYTES_MAX + 3];
    for (size_t i = 0; i < sizeof(large); i++)
        large[i] = (uint8_t)(i % 251);
    struct tls_outbox outbox = {0};
    struct tls_inbox inbox = {0};
    struct error error;
    assert_int_equal(tls_outbox_add(&outbox, large, sizeof(large)), 0);
    assert_int_equal(tls_outbox_add(&outbox, NULL, 0), 0);
    for (size_t fed = 0; tls_outbox_size(&outbox) > 0; tls_outbox_take(&outbox, 1)) {
        assert_int_equal(tls_inbox_feed(&inbox, decoder_make(tls_outbox_front(&outbox), 1),
                                        sizeof(large), &bob.options.listener, &error),
                         0);
        assert_true(inbox.message.capacity <= 2 * ++fed);
    }
    assert_int_equal(bob.messages, 2);
    assert_int_equal(bob.received.size, sizeof(large));
    assert_memory_equal(bob.received.bytes, large, sizeof(large));
    tls_inbox_clear(&inbox);
    tls_outbox_clear(&outbox);
}

TEST(test_a_connection_outlives_its_traffic_key)
{
    assert_alice_reaches_bob();
    for (uint32_t sent = 1; sent <= TLS_RECORDS_PER_KEY + 100; sent++) {
        post(&alice, &bob, "x", 1);
        if (sent % 100 == 0)
            RUN_UNTIL(bob.messages == 1 + sent);
    }
    assert_int_equal(alice.losses, 0);
}

TEST(test_a_closed_peer_is_lost_once_and_reached_again)
{
    assert_alice_reaches_bob();
    stop(&bob);
    /* The second write to a closed socket is the one that could raise SIGPIPE. */
    for (uint32_t i = 0; i < 3; i++)
        post(&alice, &bob, "gone", 4);
    assert_int_equal(alice.losses, 0);
    RUN_UNTIL(alice.losses == 1);
    post(&alice, &bob, "gone", 4);
    RUN_UNTIL(backlog() == 0);
    restart(&bob);
    assert_alice_reaches_bob();
    assert_int_equal(alice.losses, 1);

    stop(&bob);
    RUN_UNTIL(alice.losses == 2);
}

TEST(test_a_peer_that_is_too_busy_to_read_is_waited_for)
{
    static uint8_t large[MESSAGE_BYTES_MAX];
    assert_alice_reaches_bob();
    post(&alice, &bob, large, sizeof(large));
    struct tls *const busy = bob.tls;
    bob.tls = NULL;
    const uint64_t back_ns = monotonic_ns() + 2 * NS_PER_MS * TLS_SILENCE_MS;
    RUN_UNTIL(monotonic_ns() > back_ns);
    bob.tls = busy;
    assert_int_equal(alice.losses, 0);
    RUN_UNTIL(bob.messages == 2);
}

TEST(test_the_queue_for_a_silent_peer_is_bounded)
{
    static const uint8_t large[64 * KIB];
    for (uint32_t i = 0; i < 256; i++)
        post(&alice, &bob, large, sizeof(large));
    assert_in_range(backlog(), sizeof(large), 5 * MIB);
}

TEST(test_strangers_are_few_time_out_and_keep_no_member_out)
{
    int strangers[3 * TLS_STRANGERS_MAX];
    const size_t count = ARRAY_COUNT(strangers);
    for (size_t i = 0; i < count; i++) {
        strangers[i] = call_bob("\x16", 1);
        if (i != TLS_STRANGERS_MAX)
            continue;
        /* Alice greets bob, and twice as many strangers as fit come before she goes on. */
        post(&alice, &bob, "hello", 5);
        assert_int_equal(poll(&(struct pollfd){tls_event_fd(alice.tls), POLLIN, 0}, 1, 10000), 1);
        tls_poll(alice.tls);
    }
    while (poll(&(struct pollfd){tls_event_fd(bob.tls), POLLIN, 0}, 1, 50) == 1)
        tls_poll(bob.tls);
    assert_true(hung_up(strangers[count - TLS_STRANGERS_MAX - 1]));
    assert_false(hung_up(strangers[count - 1]));
    RUN_UNTIL(bob.messages == 1);
    RUN_UNTIL(hung_up(strangers[count - 1]));
    assert_alice_reaches_bob();
    assert_int_equal(alice.losses, 0);
    for (size_t i = 0; i < count; i++)
        close(strangers[i]);
}

TEST(test_a_port_in_use_is_named)
{
    struct tls *second;
    struct error error;
    assert_int_equal(tls_open(&bob.options, &second, &error), -EADDRINUSE);
    assert_says(error.text, bob.address);
}

TEST(test_an_address_is_a_host_and_a_port_that_others_can_dial)
{
    static const char *const good[] = {"192.0.2.1:1", "db-1.example:65535", "[::1]:7000"};
    static const char *const bad[][2] = {
        {"", "no port"},          {"host", "no port"},       {"host:", "no port"},
        {"[::1]", "no port"},     {"host:0", "bad port"},    {"host:65536", "bad port"},
        {"host:080", "bad port"}, {"host:-1", "bad port"},   {":1", "wildcard"},
        {"*:1", "wildcard"},      {"0.0.0.0:1", "wildcard"}, {"0:1", "wildcard"},
        {"[::]:1", "wildcard"},   {"::1:7000", "colons"},    {"[::ffff:0.0.0.0]:1", "wildcard"},
        {"[host]:1", "no IPv6"},  {"[]:1", "no IPv6"},       {"[:1", "bad host"},
        {"a b:1", "bad host"},    {"127.1:1", "bad IPv4"},   {"1.2.3.256:1", "bad IPv4"},
    };
    struct error error;
    for (size_t i = 0; i < ARRAY_COUNT(good); i++)
        assert_int_equal(address_check(good[i], &error), 0);
    for (size_t i = 0; i < ARRAY_COUNT(bad); i++) {
        assert_int_equal(address_check(bad[i][0], &error), -EINVAL);
        assert_says(error.text, bad[i][1]);
    }
    char text[NET_ADDRESS_BYTES + 1];
    (void)snprintf(text, sizeof(text), "a%0*d:1", NET_ADDRESS_BYTES - 3, 0);
    assert_int_equal(address_check(text, &error), -EINVAL);
    assert_says(error.text, "too long");
}

#define WITH_NODES(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_NODES(test_holders_of_the_key_hear_each_other),
        WITH_NODES(test_a_member_is_reached_by_its_name),
        WITH_NODES(test_a_wrong_key_passes_nothing_and_both_sides_say_so_once),
        WITH_NODES(test_a_frame_in_plain_text_is_not_parsed),
        WITH_NODES(test_tls_1_2_is_refused),
        WITH_NODES(test_tls_1_3_without_a_key_is_refused),
        WITH_NODES(test_an_oversized_frame_ends_its_connection),
        WITH_NODES(test_a_message_over_either_sides_limit_is_dropped),
        WITH_NODES(test_messages_of_every_size_arrive_whole_and_in_order),
        WITH_NODES(test_a_stream_may_be_cut_anywhere),
        WITH_NODES(test_a_connection_outlives_its_traffic_key),
        WITH_NODES(test_a_closed_peer_is_lost_once_and_reached_again),
        WITH_NODES(test_a_peer_that_is_too_busy_to_read_is_waited_for),
        WITH_NODES(test_the_queue_for_a_silent_peer_is_bounded),
        WITH_NODES(test_strangers_are_few_time_out_and_keep_no_member_out),
        WITH_NODES(test_a_port_in_use_is_named),
        cmocka_unit_test(test_an_address_is_a_host_and_a_port_that_others_can_dial),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
