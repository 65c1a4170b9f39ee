#include "cli/run/intercept/intercept.h"

#include "base/util.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <seccomp.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

struct interceptor {
    const struct intercept_table *tables;
    size_t count;
    int parent_socket; /* the child sends the listener over these */
    int child_socket;
    int stop_fd;
    int listener; /* -1: nothing is intercepted */
    bool running;
    pthread_t thread;
};

/* Room for one descriptor, and the one byte that must go with it. */
struct parcel {
    struct msghdr message;
    struct iovec part;
    char byte;
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))];
};

static void parcel_init(struct parcel *parcel)
{
    *parcel = (struct parcel){.part = {&parcel->byte, 1}};
    parcel->message = (struct msghdr){.msg_iov = &parcel->part,
                                      .msg_iovlen = 1,
                                      .msg_control = parcel->control,
                                      .msg_controllen = sizeof(parcel->control)};
}

static void send_descriptor(int socket, int fd)
{
    struct parcel parcel;
    parcel_init(&parcel);
    struct cmsghdr *header = CMSG_FIRSTHDR(&parcel.message);
    *header = (struct cmsghdr){
        .cmsg_len = CMSG_LEN(sizeof(fd)), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
    memcpy(CMSG_DATA(header), &fd, sizeof(fd));
    (void)sendmsg(socket, &parcel.message, MSG_NOSIGNAL);
}

/* -1 if the socket is shut down first. */
static int receive_descriptor(int socket)
{
    struct parcel parcel;
    parcel_init(&parcel);
    int fd = -1;
    if (recvmsg(socket, &parcel.message, MSG_CMSG_CLOEXEC) > 0 && CMSG_FIRSTHDR(&parcel.message))
        memcpy(&fd, CMSG_DATA(CMSG_FIRSTHDR(&parcel.message)), sizeof(fd));
    return fd;
}

int interceptor_open(const struct intercept_table *tables, size_t count, struct interceptor **out)
{
    struct interceptor *interceptor = malloc(sizeof(*interceptor));
    int sockets[2];
    if (!interceptor || socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, sockets) < 0) {
        const int rc = -errno;
        free(interceptor);
        return rc;
    }
    *interceptor = (struct interceptor){.tables = tables,
                                        .count = count,
                                        .parent_socket = sockets[0],
                                        .child_socket = sockets[1],
                                        .stop_fd = -1,
                                        .listener = -1};
    *out = interceptor;
    return 0;
}

static int add_rule(scmp_filter_ctx filter, const struct intercept_rule *rule)
{
    const struct scmp_arg_cmp condition = {rule->argument, SCMP_CMP_MASKED_EQ, rule->mask,
                                           rule->value};
    return seccomp_rule_add_array(filter, SCMP_ACT_NOTIFY,
                                  seccomp_syscall_resolve_name(rule->syscall), rule->mask != 0,
                                  &condition);
}

/* Set-id programs keep their powers, and no program is slowed by mitigations for sandboxes. */
static int configure(scmp_filter_ctx filter)
{
    static const uint32_t narrow_arches[][2] = {{SCMP_ARCH_X86_64, SCMP_ARCH_X86},
                                                {SCMP_ARCH_AARCH64, SCMP_ARCH_ARM}};
    int rc = seccomp_attr_set(filter, SCMP_FLTATR_CTL_NNP, 0);
    if (rc == 0)
        rc = seccomp_attr_set(filter, SCMP_FLTATR_ACT_BADARCH, SCMP_ACT_ALLOW);
    (void)seccomp_attr_set(filter, SCMP_FLTATR_CTL_SSB, 1);
    for (size_t i = 0; rc == 0 && i < ARRAY_COUNT(narrow_arches); i++) {
        if (seccomp_arch_native() == narrow_arches[i][0])
            rc = seccomp_arch_add(filter, narrow_arches[i][1]);
    }
    return rc;
}

void interceptor_install(const struct interceptor *interceptor)
{
    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ALLOW);
    int rc = filter ? configure(filter) : -ENOMEM;
    for (size_t i = 0; i < interceptor->count; i++) {
        const struct intercept_table *table = &interceptor->tables[i];
        for (size_t j = 0; rc == 0 && j < table->count; j++)
            rc = add_rule(filter, &table->rules[j]);
    }
    const int listener = rc == 0 && seccomp_load(filter) == 0 ? seccomp_notify_fd(filter) : -1;
    if (listener >= 0) {
        send_descriptor(interceptor->child_socket, listener);
        (void)close(listener);
    }
    (void)shutdown(interceptor->child_socket, SHUT_WR);
    seccomp_release(filter);
}

static bool matches(const struct intercept_rule *rule, const struct seccomp_data *data)
{
    return (data->args[rule->argument] & rule->mask) == rule->value &&
           seccomp_syscall_resolve_name_arch(data->arch, rule->syscall) == data->nr;
}

static int dispatch(const struct interceptor *interceptor, const struct seccomp_data *data,
                    const struct intercepted *call)
{
    for (size_t i = 0; i < interceptor->count; i++) {
        const struct intercept_table *table = &interceptor->tables[i];
        for (size_t j = 0; j < table->count; j++) {
            if (matches(&table->rules[j], data))
                return table->rules[j].handle(table->context, call);
        }
    }
    return INTERCEPT_PASS;
}

static void serve_one(const struct interceptor *interceptor)
{
    struct seccomp_notif notification = {0};
    if (ioctl(interceptor->listener, SECCOMP_IOCTL_NOTIF_RECV, &notification) < 0)
        return; /* a signal has ended the call */
    struct intercepted call = {.listener = interceptor->listener,
                               .id = notification.id,
                               .thread = (pid_t)notification.pid,
                               .arch = notification.data.arch};
    memcpy(call.arguments, notification.data.args, sizeof(call.arguments));
    const int answer = dispatch(interceptor, &notification.data, &call);
    if (answer != INTERCEPT_LATER)
        intercepted_answer(&call, answer);
}

static int tick(const struct interceptor *interceptor)
{
    uint32_t soonest_ms = UINT32_MAX;
    for (size_t i = 0; i < interceptor->count; i++) {
        const struct intercept_table *table = &interceptor->tables[i];
        if (table->tick)
            soonest_ms = (uint32_t)min_u64(soonest_ms, (uint32_t)table->tick(table->context));
    }
    return (int)soonest_ms;
}

/* Returns when told to stop, or when no process has the filter any more. */
static void serve(const struct interceptor *interceptor)
{
    struct pollfd events[] = {{interceptor->listener, POLLIN, 0},
                              {interceptor->stop_fd, POLLIN, 0}};
    for (;;) {
        if (poll(events, ARRAY_COUNT(events), tick(interceptor)) <= 0)
            continue;
        if (events[1].revents || !(events[0].revents & POLLIN))
            return;
        serve_one(interceptor);
    }
}

static void *thread_main(void *context)
{
    struct interceptor *interceptor = context;
    interceptor->listener = receive_descriptor(interceptor->parent_socket);
    if (interceptor->listener < 0)
        return NULL;
    for (size_t i = 0; i < interceptor->count; i++) {
        if (interceptor->tables[i].started)
            interceptor->tables[i].started(interceptor->tables[i].context);
    }
    serve(interceptor);
    return NULL;
}

int interceptor_start(struct interceptor *interceptor)
{
    (void)close(interceptor->child_socket);
    interceptor->child_socket = -1;
    interceptor->stop_fd = eventfd(0, EFD_CLOEXEC);
    if (interceptor->stop_fd < 0)
        return -errno;
    sigset_t all;
    sigset_t before;
    (void)sigfillset(&all);
    (void)pthread_sigmask(SIG_SETMASK, &all, &before);
    const int rc = -pthread_create(&interceptor->thread, NULL, thread_main, interceptor);
    (void)pthread_sigmask(SIG_SETMASK, &before, NULL);
    interceptor->running = rc == 0;
    return rc;
}

void interceptor_stop(struct interceptor *interceptor)
{
    if (!interceptor || !interceptor->running)
        return;
    (void)eventfd_write(interceptor->stop_fd, 1);
    (void)shutdown(interceptor->parent_socket, SHUT_RD);
    (void)pthread_join(interceptor->thread, NULL);
    interceptor->running = false;
}

/* With no listener, the calls of those that outlive the run would all fail with ENOSYS. */
static void pass_calls_in_background(int listener)
{
    struct pollfd event = {listener, POLLIN, 0};
    if (poll(&event, 1, 0) > 0 && (event.revents & POLLHUP))
        return;
    const pid_t child = fork();
    if (child != 0) {
        if (child > 0)
            (void)waitpid(child, NULL, 0);
        return;
    }
    sigset_t all;
    (void)sigfillset(&all);
    (void)sigprocmask(SIG_SETMASK, &all, NULL);
    (void)prctl(PR_SET_NAME, "lapsefs-pass");
    const bool detached = dup2(listener, 0) == 0 && setsid() >= 0 && chdir("/") == 0;
    closefrom(1);
    if (detached && fork() == 0)
        serve(&(struct interceptor){.listener = 0, .stop_fd = -1});
    _exit(EXIT_SUCCESS);
}

void interceptor_close(struct interceptor *interceptor)
{
    if (!interceptor)
        return;
    interceptor_stop(interceptor);
    if (interceptor->listener >= 0)
        pass_calls_in_background(interceptor->listener);
    const int fds[] = {interceptor->parent_socket, interceptor->child_socket, interceptor->stop_fd,
                       interceptor->listener};
    for (size_t i = 0; i < ARRAY_COUNT(fds); i++) {
        if (fds[i] >= 0)
            (void)close(fds[i]);
    }
    free(interceptor);
}

bool intercepted_is_waiting(const struct intercepted *call)
{
    return seccomp_notify_id_valid(call->listener, call->id) == 0;
}

void intercepted_answer(const struct intercepted *call, int answer)
{
    struct seccomp_notif_resp response = {
        .id = call->id,
        .error = answer < 0 ? answer : 0,
        .flags = answer == INTERCEPT_PASS ? SECCOMP_USER_NOTIF_FLAG_CONTINUE : 0,
    };
    (void)ioctl(call->listener, SECCOMP_IOCTL_NOTIF_SEND, &response);
}

static int transfer(const struct intercepted *call, uint64_t address, struct iovec ours, bool write)
{
    /* NOLINTNEXTLINE(performance-no-int-to-ptr): it is an address in another process */
    const struct iovec theirs = {(void *)(uintptr_t)address, ours.iov_len};
    if (!intercepted_is_waiting(call))
        return -EINTR;
    const ssize_t count =
        (write ? process_vm_writev : process_vm_readv)(call->thread, &ours, 1, &theirs, 1, 0);
    if (count < 0)
        return -errno;
    return (size_t)count == ours.iov_len ? 0 : -EFAULT;
}

int intercepted_read(const struct intercepted *call, uint64_t address, void *bytes, size_t size)
{
    return transfer(call, address, (struct iovec){bytes, size}, false);
}

int intercepted_write(const struct intercepted *call, uint64_t address, void *bytes, size_t size)
{
    return transfer(call, address, (struct iovec){bytes, size}, true);
}
