#include "base/filelock.h"

#include <assert.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/sysmacros.h>

enum {
    LINE_BYTES = 256
};

/* The words of a line such as "1: POSIX  ADVISORY  WRITE 812 00:2a:17 128 EOF". */
enum word {
    WORD_NUMBER,
    WORD_FAMILY,
    WORD_ADVISORY,
    WORD_MODE,
    WORD_PID,
    WORD_MAJOR,
    WORD_MINOR,
    WORD_INO,
    WORD_FIRST,
    WORD_LAST,
    WORDS
};

static struct flock describe(struct filelock lock)
{
    static const int16_t types[] = {
        [FILELOCK_NONE] = F_UNLCK, [FILELOCK_SHARED] = F_RDLCK, [FILELOCK_EXCLUSIVE] = F_WRLCK};
    const uint64_t first = lock.range.first.lo;
    const uint64_t last = lock.range.last.lo;
    assert(!filelock_is_flock(lock.range) && first <= last && last <= INT64_MAX);
    return (struct flock){.l_type = types[lock.mode],
                          .l_whence = SEEK_SET,
                          .l_start = (off_t)first,
                          .l_len = last == INT64_MAX ? 0 : (off_t)(last - first + 1)};
}

int filelock_set(int fd, struct filelock lock, uint32_t flags)
{
    static const int operations[] = {
        [FILELOCK_NONE] = LOCK_UN, [FILELOCK_SHARED] = LOCK_SH, [FILELOCK_EXCLUSIVE] = LOCK_EX};
    static const int commands[] = {[0] = F_SETLK,
                                   [FILELOCK_WAIT] = F_SETLKW,
                                   [FILELOCK_BY_DESCRIPTION] = F_OFD_SETLK,
                                   [FILELOCK_BY_DESCRIPTION | FILELOCK_WAIT] = F_OFD_SETLKW};
    if (filelock_is_flock(lock.range))
        return flock(fd, operations[lock.mode] | (flags & FILELOCK_WAIT ? 0 : LOCK_NB)) < 0 ? -errno
                                                                                            : 0;
    struct flock bytes = describe(lock);
    return fcntl(fd, commands[flags], &bytes) < 0 ? -errno : 0;
}

int filelock_find_conflict(int fd, struct filelock lock, uint32_t flags, struct flock *found)
{
    *found = describe(lock);
    return fcntl(fd, flags & FILELOCK_BY_DESCRIPTION ? F_OFD_GETLK : F_GETLK, found) < 0 ? -errno
                                                                                         : 0;
}

static bool parse_range(char *const *words, struct key_range *range)
{
    const char *family = words[WORD_FAMILY];
    const uint64_t first = strtoull(words[WORD_FIRST], NULL, 10);
    const uint64_t last =
        strcmp(words[WORD_LAST], "EOF") == 0 ? INT64_MAX : strtoull(words[WORD_LAST], NULL, 10);
    *range = strcmp(family, "FLOCK") == 0 ? FILELOCK_FLOCK : filelock_bytes(first, last);
    return first <= last && last <= INT64_MAX &&
           (filelock_is_flock(*range) || strcmp(family, "POSIX") == 0 ||
            strcmp(family, "OFDLCK") == 0);
}

bool filelock_parse(const char *line, struct filelock_record *record)
{
    char copy[LINE_BYTES];
    char *words[WORDS];
    char *rest = NULL;
    (void)snprintf(copy, sizeof(copy), "%s", line);
    for (uint32_t i = 0; i < WORDS; i++) {
        words[i] = strtok_r(i == 0 ? copy : NULL, " \t\n:", &rest);
        if (!words[i])
            return false;
    }
    const bool exclusive = strcmp(words[WORD_MODE], "WRITE") == 0;
    *record = (struct filelock_record){
        .lock.mode = exclusive ? FILELOCK_EXCLUSIVE : FILELOCK_SHARED,
        .pid = (pid_t)strtol(words[WORD_PID], NULL, 10),
        .device = makedev((uint32_t)strtoul(words[WORD_MAJOR], NULL, 16),
                          (uint32_t)strtoul(words[WORD_MINOR], NULL, 16)),
        .ino = strtoull(words[WORD_INO], NULL, 10),
    };
    return (exclusive || strcmp(words[WORD_MODE], "READ") == 0) &&
           parse_range(words, &record->lock.range);
}
