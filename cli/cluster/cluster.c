#include "cli/cluster/cluster.h"

#include "cli/cluster/keyfile.h"
#include "dev/real/file.h"
#include "fs/replica.h"
#include "repl/transport/address.h"

#include <errno.h>
#include <netinet/in.h>
#include <string.h>
#include <sys/random.h>
#include <unistd.h>

_Static_assert((int)KEYFILE_KEY_BYTES == (int)NET_KEY_BYTES, "a key file holds the network's key");

int cluster_keygen(const char *path, struct error *error)
{
    return keyfile_create(path, error);
}

/* Only EADDRNOTAVAIL shows a foreign address: bind also fails on a busy or privileged port. */
static bool is_local(const struct endpoint *endpoint)
{
    const int fd = socket(endpoint->any.sa_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return false;
    const bool local = bind(fd, &endpoint->any, endpoint->size) == 0 || errno != EADDRNOTAVAIL;
    (void)close(fd);
    return local;
}

static bool is_loopback(const struct endpoint *endpoint)
{
    struct sockaddr_in four;
    struct sockaddr_in6 six;
    memcpy(&four, &endpoint->largest, sizeof(four));
    memcpy(&six, &endpoint->largest, sizeof(six));
    return endpoint->any.sa_family == AF_INET
               ? ntohl(four.sin_addr.s_addr) >> IN_CLASSA_NSHIFT == IN_LOOPBACKNET
               : IN6_IS_ADDR_LOOPBACK(&six.sin6_addr);
}

/* Debian maps the machine's own name to 127.0.1.1, where no other machine would reach it. */
static int check_reachable(const char *address, const struct endpoint *endpoint,
                           struct error *error)
{
    static const char localhost[] = "localhost:";
    struct endpoints ignored;
    if (!is_loopback(endpoint) || address_resolve_numeric(address, &ignored) ||
        strncmp(address, localhost, strlen(localhost)) == 0)
        return 0;
    return error_set(error, -EADDRNOTAVAIL,
                     "no other machine could reach %s: here that name means a loopback address; "
                     "give a number or correct /etc/hosts, or use --force",
                     address);
}

/* A member's address cannot be changed, and a member that cannot listen mounts only with -o ro. */
static int check_local(const char *address, struct error *error)
{
    struct endpoints endpoints;
    struct error why = {"it is not an address of this machine"};
    const int result = address_resolve(address, &endpoints, &why);
    for (uint32_t i = 0; result == 0 && i < endpoints.count; i++)
        if (is_local(&endpoints.items[i]))
            return check_reachable(address, &endpoints.items[i], error);
    return error_set(
        error, -EADDRNOTAVAIL,
        "cannot listen on %s: %s; correct it, or use --force if it will be right where "
        "the store is mounted",
        address, why.text);
}

static int prepare(const struct cluster_candidate *candidate, struct enrolment *enrolment,
                   struct error *error)
{
    *enrolment = (struct enrolment){.address = candidate->address, .peer = candidate->peer};
    if (getrandom(&enrolment->seed, sizeof(enrolment->seed), 0) < 0)
        return error_system(error, -errno, "cannot get random numbers");
    int result = address_check(candidate->address, error);
    if (result == 0 && candidate->peer)
        result = address_check(candidate->peer, error);
    if (result == 0 && !candidate->force)
        result = check_local(candidate->address, error);
    return result < 0 ? result : keyfile_read(candidate->key_path, enrolment->key, error);
}

int cluster_enrol(const struct cluster_candidate *candidate, struct error *error)
{
    struct enrolment enrolment;
    struct dev *dev;
    int result = prepare(candidate, &enrolment, error);
    if (result < 0)
        return result;
    result = dev_file_open(candidate->device, 0, &dev, error);
    if (result < 0)
        return result;
    struct error why;
    result = replica_enrol(dev, &enrolment, &why);
    dev_close(dev);
    return result < 0 ? error_set(error, result, "%s: %s", candidate->device, why.text) : 0;
}
