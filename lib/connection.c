#include "lib/connection.h"

#include <stddef.h>
#include <string.h>
#include <sys/random.h>
#include <sys/socket.h>
#include <sys/un.h>

enum {
    BACKLOG = 16,
    DESCRIPTORS = 2
};

static int listen_at(const struct lapsefs_ioc_queue *request)
{
    struct sockaddr_un address = {AF_UNIX, "\0" LAPSEFS_QUEUE_SOCKET_PREFIX};
    size_t length = sizeof(LAPSEFS_QUEUE_SOCKET_PREFIX);
    for (size_t i = 0; i < sizeof(request->name); i++)
        length += (size_t)snprintf(address.sun_path + length, 3, "%02x", request->name[i]);
    length += offsetof(struct sockaddr_un, sun_path);

    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return -errno;
    if (bind(fd, (struct sockaddr *)&address, (socklen_t)length) == 0 && listen(fd, BACKLOG) == 0)
        return fd;
    int result = -errno;
    (void)close(fd);
    return result;
}

/* Anyone can connect, but only the daemon knows the cookie. So that is looked at first, and no
 * stranger's descriptors are taken. */
static bool is_from_daemon(int socket, uint64_t cookie)
{
    uint64_t sent;
    return recv(socket, &sent, sizeof(sent), MSG_PEEK) == sizeof(sent) && sent == cookie;
}

static int receive_descriptors(struct connection *connection)
{
    int fds[DESCRIPTORS] = {-1, -1};
    uint64_t cookie;
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(fds))];
    struct msghdr message = {.msg_iov = &(struct iovec){&cookie, sizeof(cookie)},
                             .msg_iovlen = 1,
                             .msg_control = control,
                             .msg_controllen = sizeof(control)};
    if (recvmsg(connection->socket, &message, MSG_CMSG_CLOEXEC) < 0)
        return -errno;
    const struct cmsghdr *header = CMSG_FIRSTHDR(&message);
    if (header && header->cmsg_len <= CMSG_LEN(sizeof(fds)))
        memcpy(fds, CMSG_DATA(header), header->cmsg_len - CMSG_LEN(0));
    connection->memory = fds[0];
    connection->bell = fds[1];
    return connection->bell < 0 ? -EMFILE : 0; /* the kernel drops those that it has no room for */
}

static int accept_daemon(struct connection *connection, int listener, uint64_t cookie)
{
    for (;;) {
        int fd = accept4(listener, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (fd < 0)
            return errno == EAGAIN ? -EHOSTUNREACH : -errno;
        if (is_from_daemon(fd, cookie)) {
            connection->socket = fd;
            return receive_descriptors(connection);
        }
        (void)close(fd);
    }
}

int connection_open(struct connection *connection, int fd, uint32_t depth, uint32_t bytes)
{
    struct lapsefs_ioc_queue request = {depth, .bytes = bytes};
    *connection = (struct connection){-1, -1, -1};
    if (getrandom(request.name, sizeof(request.name), 0) < 0)
        return -errno;
    int listener = listen_at(&request);
    if (listener < 0)
        return listener;
    int result = handle_call(fd, LAPSEFS_IOC_QUEUE, &request);
    if (result == 0)
        result = accept_daemon(connection, listener, request.cookie);
    (void)close(listener);
    return result;
}

void connection_close(const struct connection *connection)
{
    const int fds[] = {connection->socket, connection->memory, connection->bell};
    for (size_t i = 0; i < sizeof(fds) / sizeof(fds[0]); i++) {
        if (fds[i] >= 0)
            (void)close(fds[i]);
    }
}
