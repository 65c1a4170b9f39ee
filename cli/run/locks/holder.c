#include "cli/run/locks/holder.h"

#include "base/quote.h"
#include "base/textfile.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

enum {
    TEXT_BYTES = 64
};

static pid_t find_in_table(const struct stat *file, struct filelock lock)
{
    FILE *table = fopen("/proc/locks", "re");
    if (!table)
        return 0;
    pid_t pid = 0;
    char *line = NULL;
    for (size_t capacity = 0; pid == 0 && getline(&line, &capacity, table) > 0;) {
        struct filelock_record held;
        if (filelock_parse(line, &held) && held.device == file->st_dev &&
            held.ino == file->st_ino && held.pid > 0 && held.pid != getpid() &&
            key_range_overlaps(held.lock.range, lock.range) &&
            (held.lock.mode == FILELOCK_EXCLUSIVE || lock.mode == FILELOCK_EXCLUSIVE))
            pid = held.pid;
    }
    free(line);
    (void)fclose(table);
    return pid;
}

pid_t holder_find(int fd, struct filelock lock)
{
    struct stat file;
    struct flock found;
    if (filelock_is_flock(lock.range))
        return fstat(fd, &file) == 0 ? find_in_table(&file, lock) : 0;
    return filelock_find_conflict(fd, lock, 0, &found) == 0 && found.l_pid > 0 ? found.l_pid : 0;
}

void holder_print(FILE *out, pid_t pid)
{
    char name[TEXT_BYTES];
    if (pid <= 0) {
        (void)fputs("another process", out);
        return;
    }
    (void)fprintf(out, "process %d", pid);
    if (textfile_read(name, sizeof(name), "/proc/%d/comm", pid) < 0)
        return;
    (void)fputs(" (", out);
    quote_for_people(out, name);
    (void)fputc(')', out);
}

/* A line is "FIRST-LAST rw-s OFFSET MAJOR:MINOR INO PATH". */
static bool is_shared_mapping(const char *line, const char *identity)
{
    const char *rights = strchr(line, ' ');
    if (!rights || strlen(rights) < strlen(" rw-s ") || rights[2] != 'w' || rights[4] != 's')
        return false;
    const char *device = strchr(rights + strlen(" rw-s "), ' ');
    return device && strncmp(device, identity, strlen(identity)) == 0;
}

bool holder_maps(pid_t pid, int fd)
{
    char text[TEXT_BYTES];
    struct stat file;
    (void)snprintf(text, sizeof(text), "/proc/%d/maps", pid);
    FILE *maps = pid > 0 && fstat(fd, &file) == 0 ? fopen(text, "re") : NULL;
    if (!maps)
        return false;
    (void)snprintf(text, sizeof(text), " %02x:%02x %" PRIu64 " ", major(file.st_dev),
                   minor(file.st_dev), (uint64_t)file.st_ino);
    bool found = false;
    char *line = NULL;
    for (size_t capacity = 0; !found && getline(&line, &capacity, maps) > 0;)
        found = is_shared_mapping(line, text);
    free(line);
    (void)fclose(maps);
    return found;
}
