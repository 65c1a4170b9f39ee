#include "mount/caller/caller.h"

#include "base/process.h"
#include "base/textfile.h"
#include "mount/process/logging.h"

#include <errno.h>
#include <inttypes.h>
#include <linux/capability.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

enum {
    PROC_PATH_BYTES = 64,
    PROC_TEXT_BYTES = 4096,
    LOOKS_MAX = 200,
    LOOK_PAUSE_US = 20
};

#define SIGNAL_BIT(number) (UINT64_C(1) << ((number)-1))
/* By default these are ignored, or only stop the process. */
#define HARMLESS_SIGNALS                                                                     \
    (SIGNAL_BIT(SIGCHLD) | SIGNAL_BIT(SIGCONT) | SIGNAL_BIT(SIGURG) | SIGNAL_BIT(SIGWINCH) | \
     SIGNAL_BIT(SIGSTOP) | SIGNAL_BIT(SIGTSTP) | SIGNAL_BIT(SIGTTIN) | SIGNAL_BIT(SIGTTOU))

enum obstacle {
    OBSTACLE_NONE,
    OBSTACLE_OUTSIDE,
    OBSTACLE_FOREIGN_PROC,
    OBSTACLE_HIDDEN,
    OBSTACLES
};

/* What matters of /proc/PID/status. */
struct status {
    int umask; /* negative for a thread that has exited */
    uint64_t capabilities;
    uint64_t pending_signals;
    uint64_t blocked_signals;
    uint64_t handled_signals; /* caught or ignored; under a debugger, all that it can discard */
    struct numbers uids;
    struct numbers groups;
    struct numbers pids; /* one for each pid namespace, from that of /proc inwards */
};

static const char *value_of(const char *line, const char *key)
{
    return strncmp(line, key, strlen(key)) == 0 ? line + strlen(key) : NULL;
}

static bool parse_numbers(const char *text, struct numbers *numbers)
{
    for (char *end;; text = end) {
        const uint64_t number = strtoull(text, &end, 10);
        if (end == text)
            return true;
        if (numbers_append(numbers, number) < 0)
            return false;
    }
}

static bool parse_line(const char *line, struct status *status)
{
    const char *value;
    if ((value = value_of(line, "Uid:")))
        return parse_numbers(value, &status->uids);
    if ((value = value_of(line, "Groups:")))
        return parse_numbers(value, &status->groups);
    if ((value = value_of(line, "NSpid:")))
        return parse_numbers(value, &status->pids);
    if ((value = value_of(line, "Umask:")))
        status->umask = (int)strtol(value, NULL, 8);
    else if ((value = value_of(line, "CapEff:")))
        status->capabilities = strtoull(value, NULL, 16);
    else if ((value = value_of(line, "SigPnd:")) || (value = value_of(line, "ShdPnd:")))
        status->pending_signals |= strtoull(value, NULL, 16);
    else if ((value = value_of(line, "SigBlk:")))
        status->blocked_signals = strtoull(value, NULL, 16);
    else if ((value = value_of(line, "SigIgn:")) || (value = value_of(line, "SigCgt:")))
        status->handled_signals |= strtoull(value, NULL, 16);
    else if ((value = value_of(line, "TracerPid:")) && strtoull(value, NULL, 10) != 0)
        status->handled_signals |= ~SIGNAL_BIT(SIGKILL);
    return true;
}

/* Of our own process if `pid` is 0. Call status_free whatever the result. */
static bool status_read(pid_t pid, struct status *status)
{
    *status = (struct status){.umask = -1};
    char path[PROC_PATH_BYTES] = "/proc/self/status";
    if (pid != 0)
        (void)snprintf(path, sizeof(path), "/proc/%d/status", pid);
    FILE *file = fopen(path, "re");
    if (!file)
        return false;
    bool whole = true;
    char *line = NULL;
    size_t capacity = 0;
    while (whole && getline(&line, &capacity, file) > 0)
        whole = parse_line(line, status);
    whole = whole && feof(file);
    free(line);
    (void)fclose(file);
    return whole;
}

static void status_free(struct status *status)
{
    numbers_free(&status->uids);
    numbers_free(&status->groups);
    numbers_free(&status->pids);
}

/* In the /proc of another pid namespace, the caller's number is some other process's. */
static bool proc_is_ours(void)
{
    static bool confirmed;
    if (!confirmed) {
        struct status own;
        confirmed = status_read(0, &own) && own.pids.count <= 1;
        status_free(&own);
    }
    return confirmed;
}

bool caller_is_in_proc(pid_t pid)
{
    return pid > 0 && proc_is_ours();
}

static void explain_once(enum obstacle obstacle, uint32_t uid)
{
    static const char *const causes[OBSTACLES] = {
        [OBSTACLE_OUTSIDE] = "it is outside the daemon's pid namespace",
        [OBSTACLE_FOREIGN_PROC] = "/proc is not that of the daemon's pid namespace",
        [OBSTACLE_HIDDEN] = "/proc hides it, or shows other credentials",
    };
    static bool explained[OBSTACLES];
    if (!explained[obstacle])
        logging_print(LOG_WARNING,
                      "cannot see a process of uid %" PRIu32 ": %s, so its batches get nothing "
                      "from its groups or capabilities; see CONTAINERS in mount.lapsefs(8)",
                      uid, causes[obstacle]);
    explained[obstacle] = true;
}

static enum obstacle look_up(struct caller *caller)
{
    if (!caller_is_in_proc(caller->pid))
        return caller->pid > 0 ? OBSTACLE_FOREIGN_PROC : OBSTACLE_OUTSIDE;
    /* Trusted only if it has the request's file system uid, the last of the four. */
    struct status status;
    const bool trusted = status_read(caller->pid, &status) && status.umask >= 0 &&
                         status.uids.count > 0 &&
                         status.uids.items[status.uids.count - 1] == caller->uid;
    if (trusted) {
        caller->umask = status.umask;
        caller->capabilities = status.capabilities;
        caller->groups = status.groups;
        status.groups = (struct numbers){0};
    }
    status_free(&status);
    return trusted ? OBSTACLE_NONE : OBSTACLE_HIDDEN;
}

static bool is_known(struct caller *caller)
{
    if (!caller->tried) {
        const enum obstacle obstacle = look_up(caller);
        caller->known = obstacle == OBSTACLE_NONE;
        if (!caller->known)
            explain_once(obstacle, caller->uid);
    }
    caller->tried = true;
    return caller->known;
}

static enum fs_membership in_group(void *context, uint32_t gid)
{
    struct caller *caller = context;
    if (!is_known(caller))
        return FS_GROUPS_UNKNOWN;
    for (size_t i = 0; i < caller->groups.count; i++) {
        if (caller->groups.items[i] == gid)
            return FS_IN_GROUP;
    }
    return FS_NOT_IN_GROUP;
}

static bool shares_map(pid_t pid, const char *name)
{
    char ours[PROC_TEXT_BYTES];
    char theirs[PROC_TEXT_BYTES];
    const int rc = textfile_read(ours, sizeof(ours), "/proc/self/%s", name);
    if (rc < 0)
        return rc == -ENOENT; /* a kernel without user namespaces */
    return strlen(ours) < sizeof(ours) - 2 &&
           textfile_read(theirs, sizeof(theirs), "/proc/%d/%s", pid, name) == 0 &&
           strcmp(ours, theirs) == 0;
}

/* Anyone can have every capability in a user namespace of their own, but only over the ids that it
 * maps. Naming the namespace takes the right to trace the caller, and reading its maps does not. */
static bool has_our_ids(pid_t pid)
{
    struct stat theirs;
    struct stat ours;
    char path[PROC_PATH_BYTES];
    (void)snprintf(path, sizeof(path), "/proc/%d/ns/user", pid);
    if (stat(path, &theirs) == 0 && stat("/proc/self/ns/user", &ours) == 0)
        return theirs.st_dev == ours.st_dev && theirs.st_ino == ours.st_ino;
    return shares_map(pid, "uid_map") && shares_map(pid, "gid_map");
}

static bool has_power(void *context, enum fs_power power)
{
    static const uint32_t capabilities[] = {
        [FS_OVERRIDE_MODES] = CAP_DAC_OVERRIDE,
        [FS_ACT_AS_OWNER] = CAP_FOWNER,
        [FS_KEEP_SETID] = CAP_FSETID,
        [FS_ADMINISTER] = CAP_SYS_ADMIN,
    };
    struct caller *caller = context;
    if (!is_known(caller))
        return false;
    if (caller->capabilities != 0 && !caller->placed && !has_our_ids(caller->pid))
        caller->capabilities = 0;
    caller->placed = true;
    return caller->capabilities >> capabilities[power] & 1;
}

static int umask_of(void *context)
{
    struct caller *caller = context;
    if (is_known(caller))
        return caller->umask;
    return caller->stated_umask >= 0 ? caller->stated_umask : -ENODATA;
}

/* Asking the kernel is far quicker than /proc, but takes the caller's ids or CAP_SYS_RESOURCE. */
static uint64_t read_size_limit(pid_t pid)
{
    static const char key[] = "\nMax file size";
    struct rlimit limit;
    if (pid > 0 && prlimit(pid, RLIMIT_FSIZE, NULL, &limit) == 0)
        return limit.rlim_cur;
    char text[PROC_TEXT_BYTES];
    if (!caller_is_in_proc(pid) || textfile_read(text, sizeof(text), "/proc/%d/limits", pid) < 0)
        return UINT64_MAX;
    const char *line = strstr(text, key);
    if (!line)
        return UINT64_MAX;
    char *end;
    const uint64_t bytes = strtoull(line + strlen(key), &end, 10);
    return end == line + strlen(key) ? UINT64_MAX : bytes; /* "unlimited" */
}

static uint64_t size_limit_of(void *context)
{
    struct caller *caller = context;
    if (!caller->limit_known)
        caller->size_limit = read_size_limit(caller->pid);
    caller->limit_known = true;
    return caller->size_limit;
}

void caller_init(struct caller *caller, pid_t pid, uint32_t uid)
{
    *caller = (struct caller){
        .identity = {in_group, has_power, umask_of, size_limit_of, caller},
        .pid = pid,
        .uid = uid,
        .stated_umask = -1,
    };
}

pid_t caller_capture(struct caller *caller)
{
    struct process process;
    (void)has_power(caller, FS_ADMINISTER);
    (void)size_limit_of(caller);
    return caller->known && process_read(caller->pid, &process) == 0 ? process.pid : 0;
}

void caller_destroy(struct caller *caller)
{
    numbers_free(&caller->groups);
}

bool caller_is_daemon(pid_t pid)
{
    return pid > 0 && tgkill(getpid(), pid, 0) == 0;
}

static bool is_rename(int64_t system_call)
{
    static const int64_t renames[] = {
#ifdef SYS_rename
        SYS_rename,
#endif
#ifdef SYS_renameat
        SYS_renameat,
#endif
        SYS_renameat2,
    /* A 32-bit program's. No 64-bit call with one of these numbers takes a path but to rename. */
#if defined(__x86_64__)
        38,
        302,
        353,
#elif defined(__aarch64__)
        329,
        382,
#endif
    };
    for (size_t i = 0; i < ARRAY_COUNT(renames); i++) {
        if (system_call == renames[i])
            return true;
    }
    return false;
}

int caller_system_call(pid_t pid, struct system_call *call)
{
    char text[PROC_TEXT_BYTES];
    if (!caller_is_in_proc(pid) || textfile_read(text, sizeof(text), "/proc/%d/syscall", pid) < 0)
        return -ENODATA;
    if (strcmp(text, "running") == 0)
        return -EBUSY;
    char *at = text;
    call->number = strtoll(at, &at, 10);
    for (size_t i = 0; i < ARRAY_COUNT(call->arguments); i++)
        call->arguments[i] = strtoull(at, &at, 16);
    /* A thread of the kernel has no stack pointer, and shows some earlier call of its creator. */
    return strtoull(at, NULL, 16) != 0 ? 0 : -ENODATA;
}

int caller_descriptor_flags(pid_t pid, int fd)
{
    static const char key[] = "\nflags:";
    char text[PROC_TEXT_BYTES];
    if (!caller_is_in_proc(pid) ||
        textfile_read(text, sizeof(text), "/proc/%d/fdinfo/%d", pid, fd) < 0)
        return -ENODATA;
    const char *line = strstr(text, key);
    return line ? (int)strtol(line + strlen(key), NULL, 8) : -ENODATA;
}

static enum caller_answer is_in_call(pid_t pid, bool (*is_wanted)(int64_t system_call))
{
    struct system_call call;
    int rc = caller_system_call(pid, &call);
    for (uint32_t looks = 1; rc == -EBUSY && looks < LOOKS_MAX; looks++) {
        (void)usleep(LOOK_PAUSE_US);
        rc = caller_system_call(pid, &call);
    }
    if (rc < 0)
        return CALLER_UNKNOWN;
    return is_wanted(call.number) ? CALLER_YES : CALLER_NO;
}

enum caller_answer caller_is_renaming(pid_t pid)
{
    return is_in_call(pid, is_rename);
}

static bool is_naming(int64_t system_call)
{
#ifdef SYS_mkdir
    if (system_call == SYS_mkdir || system_call == SYS_mknod || system_call == SYS_link ||
        system_call == SYS_symlink || system_call == SYS_rmdir)
        return true;
#endif
    return system_call == SYS_mkdirat || system_call == SYS_mknodat || system_call == SYS_linkat ||
           system_call == SYS_symlinkat || system_call == SYS_bind || system_call == SYS_unlinkat;
}

enum caller_answer caller_is_naming(pid_t pid)
{
    return is_in_call(pid, is_naming);
}

static bool has_signal(pid_t pid, bool only_fatal)
{
    struct status status = {0};
    const bool seen = caller_is_in_proc(pid) && status_read(pid, &status);
    const uint64_t harmless = only_fatal ? HARMLESS_SIGNALS | status.handled_signals : 0;
    status_free(&status);
    return seen && (status.pending_signals & ~status.blocked_signals & ~harmless) != 0;
}

bool caller_has_signal(pid_t pid)
{
    return has_signal(pid, false);
}

bool caller_has_fatal_signal(pid_t pid)
{
    return has_signal(pid, true);
}
