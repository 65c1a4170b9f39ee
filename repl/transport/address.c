#include "repl/transport/address.h"

#include "repl/transport/net.h"

#include <arpa/inet.h>
#include <errno.h>
#include <netdb.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define DIGITS "0123456789"
#define NAME_CHARACTERS DIGITS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-_"

struct parts {
    char host[NET_ADDRESS_BYTES];
    const char *port;
};

static bool only(const char *text, const char *characters)
{
    return text[strspn(text, characters)] == '\0';
}

static int refuse(struct error *error, const char *text, const char *why)
{
    return error_set(error, -EINVAL, "the address '%.*s' %s", NET_ADDRESS_BYTES, text, why);
}

static int refuse_wildcard(struct error *error, const char *text)
{
    return refuse(error, text, "is a wildcard; give the one at which the others reach this member");
}

static int check_ipv6(const char *text, const char *host, struct error *error)
{
    struct in6_addr number;
    if (inet_pton(AF_INET6, host, &number) != 1)
        return refuse(error, text, "has no IPv6 address in its brackets; write [IPV6]:PORT");
    if (IN6_IS_ADDR_UNSPECIFIED(&number) ||
        (IN6_IS_ADDR_V4MAPPED(&number) && number.s6_addr32[3] == INADDR_ANY))
        return refuse_wildcard(error, text);
    return 0;
}

static int check_host(const char *text, const char *host, struct error *error)
{
    /* inet_aton takes every spelling that the resolver does, such as "0" and "0x0". */
    struct in_addr number;
    const bool numeric = inet_aton(host, &number) != 0;
    if (host[0] == '\0' || strcmp(host, "*") == 0 || (numeric && number.s_addr == INADDR_ANY))
        return refuse_wildcard(error, text);
    if (strchr(host, ':'))
        return refuse(error, text, "has too many colons; write HOST:PORT or [IPV6]:PORT");
    if (!only(host, NAME_CHARACTERS))
        return refuse(error, text, "has a bad host; use letters, digits, dots and hyphens");
    if ((numeric || only(host, DIGITS ".")) && inet_pton(AF_INET, host, &number) != 1)
        return refuse(error, text, "has a bad IPv4 address; write four numbers from 0 to 255");
    return 0;
}

static int split(const char *text, struct parts *parts, struct error *error)
{
    *parts = (struct parts){0};
    if (strlen(text) >= NET_ADDRESS_BYTES)
        return refuse(error, text, "is too long; use a shorter name, or a number");
    const char *colon = strrchr(text, ':');
    if (!colon || colon[1] == '\0' || strchr(colon, ']'))
        return refuse(error, text, "has no port; write HOST:PORT or [IPV6]:PORT");
    /* Addresses are compared as text, so a port has one spelling. */
    parts->port = colon + 1;
    if (!only(parts->port, DIGITS) || parts->port[0] == '0' ||
        strtoul(parts->port, NULL, 10) > UINT16_MAX)
        return refuse(error, text, "has a bad port; use a number from 1 to 65535");

    const size_t length = (size_t)(colon - text);
    if (text[0] == '[' && colon[-1] == ']') {
        memcpy(parts->host, text + 1, length - 2);
        return check_ipv6(text, parts->host, error);
    }
    memcpy(parts->host, text, length);
    return check_host(text, parts->host, error);
}

int address_check(const char *text, struct error *error)
{
    struct parts parts;
    return split(text, &parts, error);
}

static int resolve(const char *text, int flags, struct endpoints *out, struct error *error)
{
    struct parts parts;
    int result = split(text, &parts, error);
    if (result < 0)
        return result;
    const struct addrinfo hints = {.ai_flags = flags | AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
    struct addrinfo *list;
    result = getaddrinfo(parts.host, parts.port, &hints, &list);
    if (result != 0)
        return error_set(error, -EHOSTUNREACH, "cannot look up %s: %s", parts.host,
                         gai_strerror(result));
    out->count = 0;
    for (const struct addrinfo *at = list; at && out->count < ADDRESS_ENDPOINTS_MAX;
         at = at->ai_next) {
        struct endpoint *endpoint = &out->items[out->count++];
        endpoint->size = at->ai_addrlen;
        memcpy(&endpoint->largest, at->ai_addr, at->ai_addrlen);
    }
    freeaddrinfo(list);
    return 0;
}

bool address_resolve_numeric(const char *text, struct endpoints *out)
{
    struct error ignored;
    return resolve(text, AI_NUMERICHOST, out, &ignored) == 0;
}

int address_resolve(const char *text, struct endpoints *out, struct error *error)
{
    return resolve(text, 0, out, error);
}

/* The question and the answer each cross a socket pair as one packet. The thread shares no memory
 * with its caller, who therefore never has to wait for it. */
struct answer {
    int result;
    struct endpoints endpoints;
    struct error error;
};

static void *look_up(void *argument)
{
    const int fd = (int)(intptr_t)argument;
    char text[NET_ADDRESS_BYTES + 1] = "";
    if (recv(fd, text, NET_ADDRESS_BYTES, 0) >= 0) {
        struct answer answer = {0};
        answer.result = address_resolve(text, &answer.endpoints, &answer.error);
        (void)send(fd, &answer, sizeof(answer), MSG_NOSIGNAL);
    }
    close(fd);
    return NULL;
}

static int start_thread(int fd)
{
    /* The thread inherits the mask, so that it takes none of the program's signals. */
    sigset_t all;
    sigset_t before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    pthread_t thread;
    /* NOLINTNEXTLINE(performance-no-int-to-ptr): the argument is only a number */
    const int result = pthread_create(&thread, NULL, look_up, (void *)(intptr_t)fd);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (result == 0)
        pthread_detach(thread);
    return -result;
}

int address_lookup_start(const char *text, struct error *error)
{
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC | SOCK_NONBLOCK, 0, ends) < 0)
        return error_system(error, -errno, "cannot look up %s", text);
    const int result =
        send(ends[0], text, strlen(text) + 1, MSG_NOSIGNAL) < 0 ? -errno : start_thread(ends[1]);
    if (result == 0)
        return ends[0];
    close(ends[0]);
    close(ends[1]);
    return error_system(error, result, "cannot look up %s", text);
}

int address_lookup_result(int fd, struct endpoints *out, struct error *error)
{
    struct answer answer;
    if (recv(fd, &answer, sizeof(answer), 0) != (ssize_t)sizeof(answer))
        return error_set(error, -EIO, "the name's lookup ended without an answer");
    *out = answer.endpoints;
    *error = answer.error;
    return answer.result;
}
