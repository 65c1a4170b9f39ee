#include "cli/run/intercept/relay.h"

#include "base/process.h"
#include "base/textfile.h"
#include "cli/run/intercept/parcel.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

enum {
    PROC_PATH_BYTES = 48,
    STATUS_BYTES = 16384,
    ANCESTORS_MAX = 1024,
    QUEUE_BYTES = 1 << 20, /* of calls that wait for the nested run; the kernel may allow less */
};

struct relay {
    pid_t keeper;
    int socket;
};

int relay_ask(void)
{
    const long fd = syscall(SYS_fcntl, -1, RELAY_COMMAND, 0);
    return fd < 0 ? -1 : (int)fd;
}

static void answer(int listener, const struct seccomp_notif *call, int result)
{
    struct seccomp_notif_resp response = {
        .id = call->id, .val = result < 0 ? 0 : result, .error = result < 0 ? result : 0};
    (void)ioctl(listener, SECCOMP_IOCTL_NOTIF_SEND, &response);
}

static bool shares_namespace(pid_t pid, const char *kind)
{
    char path[PROC_PATH_BYTES];
    struct stat theirs;
    struct stat ours;
    (void)snprintf(path, sizeof(path), "/proc/self/ns/%s", kind);
    if (stat(path, &ours) < 0)
        return errno == ENOENT; /* a kernel that has only the one */
    (void)snprintf(path, sizeof(path), "/proc/%d/ns/%s", pid, kind);
    return stat(path, &theirs) == 0 && theirs.st_ino == ours.st_ino;
}

struct rights {
    uint64_t uid;
    uint64_t capabilities;
    uint64_t no_new_privileges; /* which every sandbox that needs no privilege sets */
};

static bool read_field(const char *status, const char *key, int base, uint64_t *value)
{
    const char *line = strstr(status, key);
    *value = line ? strtoull(line + strlen(key), NULL, base) : 0;
    return line != NULL;
}

static bool read_rights(pid_t pid, struct rights *rights)
{
    char status[STATUS_BYTES];
    return textfile_read(status, sizeof(status), "/proc/%d/status", pid) == 0 &&
           read_field(status, "\nUid:", 10, &rights->uid) &&
           read_field(status, "\nCapEff:", 16, &rights->capabilities) &&
           read_field(status, "\nNoNewPrivs:", 10, &rights->no_new_privileges);
}

static bool may_have_listener(pid_t pid)
{
    struct rights theirs;
    struct rights ours;
    if (!shares_namespace(pid, "pid") || !read_rights(pid, &theirs) ||
        !read_rights(getpid(), &ours) || theirs.uid != geteuid() ||
        theirs.no_new_privileges > ours.no_new_privileges)
        return false;
    return ours.capabilities == 0 ||
           (shares_namespace(pid, "user") && (ours.capabilities & ~theirs.capabilities) == 0);
}

/* Returns the caller's new descriptor. */
static int add(struct relays *relays, int listener, const struct seccomp_notif *call)
{
    int ends[2];
    if (!may_have_listener((pid_t)call->pid))
        return -EPERM;
    if (buffer_reserve(&relays->list, sizeof(struct relay)) < 0 ||
        socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) < 0)
        return -ENOMEM;
    (void)setsockopt(ends[0], SOL_SOCKET, SO_SNDBUF, &(int){QUEUE_BYTES}, sizeof(int));
    parcel_send(ends[0], listener, 0);
    struct seccomp_notif_addfd gift = {
        .id = call->id, .srcfd = (uint32_t)ends[1], .newfd_flags = O_CLOEXEC};
    const int fd = ioctl(listener, SECCOMP_IOCTL_NOTIF_ADDFD, &gift);
    const int result = fd < 0 ? -errno : fd;
    (void)close(ends[1]);
    if (result < 0)
        (void)close(ends[0]);
    else
        (void)buffer_append(&relays->list, &(struct relay){(pid_t)call->pid, ends[0]},
                            sizeof(struct relay));
    return result;
}

void relays_add(struct relays *relays, int listener, const struct seccomp_notif *call)
{
    answer(listener, call, add(relays, listener, call));
}

/* Once its run has hung up, a keeper's id can be another process's. */
static void drop_ended(struct relays *relays)
{
    struct relay *list = BUFFER_ITEMS(&relays->list, struct relay);
    size_t kept = 0;
    for (size_t i = 0; i < BUFFER_COUNT(&relays->list, struct relay); i++) {
        if (poll(&(struct pollfd){.fd = list[i].socket}, 1, 0) > 0)
            (void)close(list[i].socket);
        else
            list[kept++] = list[i];
    }
    relays->list.size = kept * sizeof(*list);
}

static const struct relay *relay_for(const struct relays *relays, pid_t pid)
{
    const struct relay *list = BUFFER_ITEMS(&relays->list, struct relay);
    const size_t count = BUFFER_COUNT(&relays->list, struct relay);
    const pid_t self = getpid();
    struct process process;
    for (uint32_t depth = 0; count > 0 && pid != self && depth < ANCESTORS_MAX; depth++) {
        if (process_read(pid, &process) < 0)
            break;
        pid = process.parent;
        for (size_t i = 0; i < count; i++) {
            if (list[i].keeper == pid)
                return &list[i];
        }
    }
    return NULL;
}

/* It must not wait for the nested run, which may be waiting for an answer of ours. */
bool relays_forward(struct relays *relays, int listener, const struct seccomp_notif *call)
{
    drop_ended(relays);
    const struct relay *relay = relay_for(relays, (pid_t)call->pid);
    if (!relay)
        return false;
    if (send(relay->socket, call, sizeof(*call), MSG_DONTWAIT | MSG_NOSIGNAL) >= 0)
        return true;
    if (errno == EPIPE || errno == ECONNRESET)
        return false;
    answer(listener, call, -ENOLCK);
    return true;
}

void relays_close(struct relays *relays)
{
    for (size_t i = 0; i < BUFFER_COUNT(&relays->list, struct relay); i++)
        (void)close(BUFFER_ITEMS(&relays->list, struct relay)[i].socket);
    buffer_free(&relays->list);
}
