#include "cli/run/intercept/intercept.h"

#include "base/util.h"
#include "cli/run/intercept/parcel.h"
#include "cli/run/intercept/relay.h"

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

/* What the child sends to its parent. */
enum {
    LABEL_LISTENER,
    LABEL_RELAY
};

struct interceptor {
    const struct intercept_table *tables;
    size_t count;
    int parent_socket; /* the child sends the listener over these */
    int child_socket;
    int stop_fd;
    int listener; /* -1: nothing is intercepted */
    int relay;    /* from which the calls come; -1: from the listener itself */
    struct relays relays;
    bool running;
    pthread_t thread;
};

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
                                        .listener = -1,
                                        .relay = -1};
    *out = interceptor;
    return 0;
}

static const struct intercept_rule relay_rule = {"fcntl", 1, UINT32_MAX, RELAY_COMMAND, NULL};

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

static int make_listener(const struct interceptor *interceptor)
{
    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ALLOW);
    int rc = filter ? configure(filter) : -ENOMEM;
    if (rc == 0)
        rc = add_rule(filter, &relay_rule);
    for (size_t i = 0; i < interceptor->count; i++) {
        const struct intercept_table *table = &interceptor->tables[i];
        for (size_t j = 0; rc == 0 && j < table->count; j++)
            rc = add_rule(filter, &table->rules[j]);
    }
    const int listener = rc == 0 && seccomp_load(filter) == 0 ? seccomp_notify_fd(filter) : -1;
    seccomp_release(filter);
    return listener;
}

void interceptor_install(const struct interceptor *interceptor)
{
    const int relay = relay_ask();
    const int fd = relay >= 0 ? relay : make_listener(interceptor);
    if (fd >= 0) {
        parcel_send(interceptor->child_socket, fd, relay >= 0 ? LABEL_RELAY : LABEL_LISTENER);
        (void)close(fd);
    }
    (void)shutdown(interceptor->child_socket, SHUT_WR);
}

static bool matches(const struct intercept_rule *rule, const struct seccomp_data *data)
{
    return (data->args[rule->argument] & rule->mask) == rule->value &&
           seccomp_syscall_resolve_name_arch(data->arch, rule->syscall) == data->nr;
}

static const struct intercept_rule *find_rule(const struct interceptor *interceptor,
                                              const struct seccomp_data *data,
                                              const struct intercept_table **table)
{
    for (size_t i = 0; i < interceptor->count; i++) {
        *table = &interceptor->tables[i];
        for (size_t j = 0; j < (*table)->count; j++) {
            if (matches(&(*table)->rules[j], data))
                return &(*table)->rules[j];
        }
    }
    return NULL;
}

static void dispatch(struct interceptor *interceptor, const struct seccomp_notif *notification)
{
    const struct intercept_table *table = NULL;
    const struct intercept_rule *rule = find_rule(interceptor, &notification->data, &table);
    const bool asks_for_relay = !rule && matches(&relay_rule, &notification->data);
    if ((!rule || table->is_relayed) &&
        relays_forward(&interceptor->relays, interceptor->listener, notification))
        return;
    if (asks_for_relay) {
        relays_add(&interceptor->relays, interceptor->listener, notification);
        return;
    }
    struct intercepted call = {.listener = interceptor->listener,
                               .id = notification->id,
                               .thread = (pid_t)notification->pid,
                               .arch = notification->data.arch};
    memcpy(call.arguments, notification->data.args, sizeof(call.arguments));
    const int answer = rule ? rule->handle(table->context, &call) : INTERCEPT_PASS;
    if (answer != INTERCEPT_LATER)
        intercepted_answer(&call, answer);
}

/* Returns false once the relay has no more. */
static bool serve_one(struct interceptor *interceptor)
{
    struct seccomp_notif notification = {0};
    const bool received =
        interceptor->relay >= 0
            ? recv(interceptor->relay, &notification, sizeof(notification), MSG_DONTWAIT) > 0
            : ioctl(interceptor->listener, SECCOMP_IOCTL_NOTIF_RECV, &notification) == 0;
    if (received)
        dispatch(interceptor, &notification);
    return received || interceptor->relay < 0; /* where a signal has ended the call */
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
static void serve(struct interceptor *interceptor)
{
    const int source = interceptor->relay >= 0 ? interceptor->relay : interceptor->listener;
    struct pollfd events[] = {{source, POLLIN, 0}, {interceptor->stop_fd, POLLIN, 0}};
    for (;;) {
        if (poll(events, ARRAY_COUNT(events), tick(interceptor)) <= 0)
            continue;
        if (events[1].revents || !(events[0].revents & POLLIN) || !serve_one(interceptor))
            return;
    }
}

static void *thread_main(void *context)
{
    struct interceptor *interceptor = context;
    char label;
    interceptor->listener = parcel_receive(interceptor->parent_socket, &label);
    if (interceptor->listener >= 0 && label == LABEL_RELAY) {
        interceptor->relay = interceptor->listener;
        interceptor->listener = parcel_receive(interceptor->relay, &label);
    }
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
        serve(&(struct interceptor){.listener = 0, .relay = -1, .stop_fd = -1});
    _exit(EXIT_SUCCESS);
}

/* From here on the run around this one handles them. */
static void pass_relayed_calls(struct interceptor *interceptor)
{
    (void)shutdown(interceptor->relay, SHUT_RD);
    interceptor->count = 0;
    while (serve_one(interceptor))
        continue;
}

void interceptor_close(struct interceptor *interceptor)
{
    if (!interceptor)
        return;
    interceptor_stop(interceptor);
    if (interceptor->relay >= 0)
        pass_relayed_calls(interceptor);
    else if (interceptor->listener >= 0)
        pass_calls_in_background(interceptor->listener);
    relays_close(&interceptor->relays);
    const int fds[] = {interceptor->parent_socket, interceptor->child_socket, interceptor->stop_fd,
                       interceptor->listener, interceptor->relay};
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
