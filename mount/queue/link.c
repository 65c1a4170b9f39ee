#include "mount/queue/link.h"

#include "mount/caller/caller.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

enum {
    PROC_PATH_BYTES = 48
};

static int new_socket(void)
{
    const int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    return fd < 0 ? -errno : fd;
}

/* Takes a network namespace, and leaves a socket of it or an error. */
static void *make_socket_there(void *context)
{
    int *fd = context;
    *fd = setns(*fd, CLONE_NEWNET) < 0 ? -EHOSTUNREACH : new_socket();
    return NULL;
}

/* Abstract names belong to a network namespace. Another is entered by a thread that then ends,
 * since there may be no way back. */
static int socket_beside(pid_t pid)
{
    char path[PROC_PATH_BYTES];
    struct stat theirs;
    struct stat ours;
    (void)snprintf(path, sizeof(path), "/proc/%d/ns/net", pid);
    if (!caller_is_in_proc(pid) || stat(path, &theirs) < 0 ||
        stat("/proc/self/ns/net", &ours) < 0 || theirs.st_ino == ours.st_ino)
        return new_socket();
    const int namespace = open(path, O_RDONLY | O_CLOEXEC);
    if (namespace < 0)
        return -EHOSTUNREACH;
    int fd = namespace;
    pthread_t thread;
    if (pthread_create(&thread, NULL, make_socket_there, &fd) == 0)
        (void)pthread_join(thread, NULL);
    else
        fd = -ENOMEM;
    (void)close(namespace);
    return fd;
}

/* The prefix keeps a caller from having the daemon connect to some other service. */
static int connect_to_client(int fd, const struct lapsefs_ioc_queue *request)
{
    struct sockaddr_un address = {AF_UNIX, "\0" LAPSEFS_QUEUE_SOCKET_PREFIX};
    size_t length = sizeof(LAPSEFS_QUEUE_SOCKET_PREFIX);
    for (size_t i = 0; i < sizeof(request->name); i++)
        length += (size_t)snprintf(address.sun_path + length, 3, "%02x", request->name[i]);
    length += offsetof(struct sockaddr_un, sun_path);
    if (shutdown(fd, SHUT_RD) < 0)
        return -errno;
    return connect(fd, (struct sockaddr *)&address, (socklen_t)length) < 0 ? -EHOSTUNREACH : 0;
}

static int map_memory(struct link *link, int fd)
{
    if (ftruncate(fd, link->bytes) < 0 ||
        fcntl(fd, F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL) < 0)
        return -errno;
    void *memory = mmap(NULL, link->bytes, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (memory == MAP_FAILED)
        return -errno;
    link->memory = memory;
    return 0;
}

static int send_descriptors(const struct link *link, int memory_fd, uint64_t cookie)
{
    const int fds[] = {memory_fd, link->bell};
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(fds))] = {0};
    const struct msghdr message = {.msg_iov = &(struct iovec){&cookie, sizeof(cookie)},
                                   .msg_iovlen = 1,
                                   .msg_control = control,
                                   .msg_controllen = sizeof(control)};
    struct cmsghdr *header = CMSG_FIRSTHDR(&message);
    *header = (struct cmsghdr){
        .cmsg_len = CMSG_LEN(sizeof(fds)), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
    memcpy(CMSG_DATA(header), fds, sizeof(fds));
    return sendmsg(link->socket, &message, MSG_NOSIGNAL) < 0 ? -errno : 0;
}

static int share(struct link *link, uint64_t cookie)
{
    link->bell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    const int fd =
        link->bell < 0 ? -1 : memfd_create("lapsefs-queue", MFD_CLOEXEC | MFD_ALLOW_SEALING);
    if (fd < 0)
        return -errno;
    int rc = map_memory(link, fd);
    if (rc == 0)
        rc = send_descriptors(link, fd, cookie);
    (void)close(fd);
    return rc;
}

int link_open(struct link *link, pid_t pid, struct lapsefs_ioc_queue *request)
{
    *link = (struct link){.bytes = request->bytes, .socket = socket_beside(pid), .bell = -1};
    if (link->socket < 0)
        return link->socket;
    if (getrandom(&request->cookie, sizeof(request->cookie), 0) < 0)
        return -errno;
    const int rc = connect_to_client(link->socket, request);
    return rc < 0 ? rc : share(link, request->cookie);
}

/* If the socket is full, the client has been woken already. */
void link_wake_client(const struct link *link)
{
    (void)send(link->socket, "", 1, MSG_NOSIGNAL);
}

bool link_has_lost_client(const struct link *link)
{
    return poll(&(struct pollfd){.fd = link->socket}, 1, 0) > 0;
}

void link_hang_up(struct link *link)
{
    if (link->socket >= 0)
        (void)close(link->socket);
    if (link->bell >= 0)
        (void)close(link->bell);
    link->socket = link->bell = -1;
}

void link_close(struct link *link)
{
    link_hang_up(link);
    if (link->memory)
        (void)munmap(link->memory, link->bytes);
}
