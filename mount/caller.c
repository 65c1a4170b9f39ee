#include "mount/caller.h"

#include "base/textfile.h"

#include <linux/capability.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

enum {
    USUAL_UMASK = 022,
    PROC_PATH_BYTES = 64,
    STATUS_BYTES = 4096,
    LOOKS_MAX = 200,
    LOOK_PAUSE_US = 20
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

/* Trusted only if it has the request's file system uid, the last of the four. */
static bool parse_status(struct caller *caller, FILE *status)
{
    struct numbers uids = {0};
    bool whole = true;
    char *line = NULL;
    size_t capacity = 0;
    for (const char *value; whole && getline(&line, &capacity, status) > 0;) {
        if ((value = value_of(line, "Umask:")))
            caller->umask = (uint32_t)strtoul(value, NULL, 8);
        else if ((value = value_of(line, "Uid:")))
            whole = parse_numbers(value, &uids);
        else if ((value = value_of(line, "Groups:")))
            whole = parse_numbers(value, &caller->groups);
        else if ((value = value_of(line, "CapEff:")))
            caller->capabilities = strtoull(value, NULL, 16);
    }
    whole = whole && feof(status) && uids.count > 0 && uids.items[uids.count - 1] == caller->uid;
    numbers_free(&uids);
    free(line);
    return whole;
}

static bool is_known(struct caller *caller)
{
    if (!caller->tried && caller->pid > 0) {
        char path[PROC_PATH_BYTES];
        (void)snprintf(path, sizeof(path), "/proc/%d/status", caller->pid);
        FILE *status = fopen(path, "re");
        caller->known = status && parse_status(caller, status);
        if (status)
            (void)fclose(status);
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

/* Anyone can have every capability in a user namespace of their own. */
static bool shares_user_namespace(const struct caller *caller)
{
    char path[PROC_PATH_BYTES];
    struct stat theirs;
    struct stat ours;
    (void)snprintf(path, sizeof(path), "/proc/%d/ns/user", caller->pid);
    if (stat(path, &theirs) < 0 || stat("/proc/self/ns/user", &ours) < 0)
        return caller->uid == 0;
    return theirs.st_dev == ours.st_dev && theirs.st_ino == ours.st_ino;
}

static bool has_power(void *context, enum fs_power power)
{
    static const uint32_t capabilities[] = {
        [FS_OVERRIDE_MODES] = CAP_DAC_OVERRIDE,
        [FS_ACT_AS_OWNER] = CAP_FOWNER,
        [FS_KEEP_SETID] = CAP_FSETID,
    };
    struct caller *caller = context;
    if (!is_known(caller))
        return caller->uid == 0;
    if (caller->capabilities != 0 && !caller->placed && !shares_user_namespace(caller))
        caller->capabilities = 0;
    caller->placed = true;
    return caller->capabilities >> capabilities[power] & 1;
}

static uint32_t umask_of(void *context)
{
    struct caller *caller = context;
    return is_known(caller) ? caller->umask : USUAL_UMASK;
}

void caller_init(struct caller *caller, pid_t pid, uint32_t uid)
{
    *caller = (struct caller){
        .identity = {in_group, has_power, umask_of, caller},
        .pid = pid,
        .uid = uid,
        .umask = USUAL_UMASK,
    };
}

void caller_destroy(struct caller *caller)
{
    numbers_free(&caller->groups);
}

bool caller_is_daemon(pid_t pid)
{
    return pid > 0 && tgkill(getpid(), pid, 0) == 0;
}

bool caller_is_renaming(pid_t pid)
{
    static const int64_t renames[] = {
#ifdef SYS_rename
        SYS_rename,
#endif
#ifdef SYS_renameat
        SYS_renameat,
#endif
        SYS_renameat2,
    };
    /* Until it has gone to sleep on its request, the file says only "running". */
    char text[PROC_PATH_BYTES] = "running";
    for (uint32_t i = 0; i < LOOKS_MAX && text[0] == 'r'; i++) {
        if (i > 0)
            (void)usleep(LOOK_PAUSE_US);
        if (textfile_read(text, sizeof(text), "/proc/%d/syscall", pid) < 0)
            return false;
    }
    for (size_t i = 0; i < ARRAY_COUNT(renames); i++) {
        if (strtoll(text, NULL, 10) == renames[i])
            return true;
    }
    return false;
}

static uint64_t mask_of(const char *status, const char *key)
{
    const char *line = strstr(status, key);
    return line ? strtoull(line + strlen(key), NULL, 16) : 0;
}

bool caller_has_signal(pid_t pid)
{
    char status[STATUS_BYTES];
    return textfile_read(status, sizeof(status), "/proc/%d/status", pid) >= 0 &&
           ((mask_of(status, "\nSigPnd:") | mask_of(status, "\nShdPnd:")) &
            ~mask_of(status, "\nSigBlk:")) != 0;
}
