/* A line is "SRC=device TARGET=dir ROOT=/ OPTS=list", with blanks and backslashes in octal. Writers
 * hold a flock on utab.lock and replace the file by a rename. */
#include "mount/process/utab.h"

#include "mount/process/helper.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#define HELPER_OPTION "helper=" HELPER_SUBTYPE

enum {
    ESCAPED_MAX = 4 * PATH_MAX
};

/* Cuts short a text that is longer than any path. */
static const char *escape(const char *text, char escaped[ESCAPED_MAX])
{
    char *end = escaped;
    for (size_t i = 0; text[i] && i < PATH_MAX - 1; i++) {
        if (strchr(" \t\n\\", text[i]))
            end += snprintf(end, sizeof("\\000"), "\\%03o", (unsigned char)text[i]);
        else
            *end++ = text[i];
    }
    *end = '\0';
    return escaped;
}

/* Copies the table without our entries that have `field`, and with `entry` if there is one.
 * False if the copy says what the table already does, as it will after a crash. */
static bool copy_edited(const char *path, const char *field, const char *entry, FILE *copy)
{
    bool changed = false;
    char *line = NULL;
    size_t capacity = 0;
    FILE *table = fopen(path, "re");
    while (table && getline(&line, &capacity, table) > 0) {
        const bool wanted = entry && strcmp(line, entry) == 0;
        if (wanted)
            entry = NULL;
        if (wanted || !strstr(line, field) || !strstr(line, HELPER_OPTION))
            (void)fputs(line, copy);
        else
            changed = true;
    }
    free(line);
    if (table)
        (void)fclose(table);
    if (entry)
        (void)fputs(entry, copy);
    return changed || entry;
}

static int replace_file(const char *path, const char *text, size_t size)
{
    char temporary[PATH_MAX];
    (void)snprintf(temporary, sizeof(temporary), "%s.XXXXXX", path);
    const int fd = mkostemp(temporary, O_CLOEXEC);
    if (fd < 0)
        return -errno;
    errno = ENOSPC; /* what a short write means */
    const bool done = write(fd, text, size) == (ssize_t)size && fchmod(fd, 0644) == 0 &&
                      rename(temporary, path) == 0;
    const int result = done ? 0 : -errno;
    if (!done)
        (void)unlink(temporary);
    (void)close(fd);
    return result;
}

static int take_lock(const char *path)
{
    char name[PATH_MAX];
    (void)snprintf(name, sizeof(name), "%s", path);
    (void)mkdir(dirname(name), 0755);
    (void)snprintf(name, sizeof(name), "%s.lock", path);
    const int fd = open(name, O_RDONLY | O_CREAT | O_CLOEXEC, 0600);
    if (fd < 0)
        return -errno;
    const int result = TEMP_FAILURE_RETRY(flock(fd, LOCK_EX)) < 0 ? -errno : fd;
    if (result < 0)
        (void)close(fd);
    return result;
}

static int update(const char *device, const char *only_dir, const char *entry)
{
    const char *path = secure_getenv("LIBMOUNT_UTAB");
    if (!path)
        path = "/run/mount/utab";
    char escaped[2][ESCAPED_MAX];
    char field[sizeof(escaped) + sizeof("SRC= TARGET= ")];
    if (only_dir)
        (void)snprintf(field, sizeof(field), "SRC=%s TARGET=%s ", escape(device, escaped[0]),
                       escape(only_dir, escaped[1]));
    else
        (void)snprintf(field, sizeof(field), "SRC=%s ", escape(device, escaped[0]));

    const int lock = take_lock(path);
    if (lock < 0)
        return lock;
    char *text = NULL;
    size_t size = 0;
    int result = -ENOMEM;
    FILE *copy = open_memstream(&text, &size);
    if (copy) {
        const bool changed = copy_edited(path, field, entry, copy);
        const bool whole = !ferror(copy);
        if (fclose(copy) == 0 && whole)
            result = changed ? replace_file(path, text, size) : 0;
    }
    free(text);
    (void)close(lock);
    return result;
}

int utab_add(const char *device, const char *dir, const char *options, bool is_first)
{
    assert(dir[0] == '/');
    char escaped[3][ESCAPED_MAX];
    char *entry = NULL;
    if (asprintf(&entry, "SRC=%s TARGET=%s ROOT=/ OPTS=" HELPER_OPTION "%s%s\n",
                 escape(device, escaped[0]), escape(dir, escaped[1]), options ? "," : "",
                 escape(options ? options : "", escaped[2])) < 0)
        return -ENOMEM;
    const int result = update(device, is_first ? NULL : dir, entry);
    free(entry);
    return result;
}

int utab_remove(const char *device)
{
    return update(device, NULL, NULL);
}
