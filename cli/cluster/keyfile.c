#include "cli/cluster/keyfile.h"

#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <sys/random.h>
#include <unistd.h>

enum {
    KEY_DIGITS = 2 * KEYFILE_KEY_BYTES,
    FILE_BYTES_MAX = 4096,
    NO_BREAK_SPACE = 0xa0, /* what a web page or a mail client makes of a space */
    NOT_ASCII = 0xff
};

#define WAY_OUT "copy again the file that 'lapsefs cluster keygen' made"

static int write_key(int fd)
{
    uint8_t key[KEYFILE_KEY_BYTES];
    if (getrandom(key, sizeof(key), 0) < 0)
        return -errno;
    char line[KEY_DIGITS + 1];
    for (size_t i = 0; i < sizeof(key); i++)
        (void)snprintf(line + 2 * i, 3, "%02x", key[i]);
    return dprintf(fd, "%s\n", line) < 0 || fsync(fd) < 0 ? -errno : 0;
}

int keyfile_create(const char *path, struct error *error)
{
    const int fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (fd < 0 && errno == EEXIST)
        return error_set(error, -EEXIST,
                         "%s exists, and a key is never overwritten; name a new file", path);
    if (fd < 0)
        return error_system(error, -errno, "cannot create %s", path);
    const int result = write_key(fd);
    (void)close(fd);
    if (result == 0)
        return 0;
    (void)unlink(path);
    return error_system(error, result, "cannot write %s", path);
}

static bool starts_with(const uint8_t *bytes, size_t size, const char *prefix)
{
    return size >= strlen(prefix) && memcmp(bytes, prefix, strlen(prefix)) == 0;
}

/* These two leave one byte for each character that a key file may hold, and return the count. */

static size_t narrow_utf16(uint8_t *text, size_t size)
{
    const size_t high = text[0] == 0xff;
    size_t length = 0;
    for (size_t at = 2; at < size; at += 2)
        text[length++] = at + 1 == size || text[at + high] ? NOT_ASCII : text[at + 1 - high];
    return length;
}

static size_t narrow(uint8_t *text, size_t size)
{
    if (starts_with(text, size, "\xff\xfe") || starts_with(text, size, "\xfe\xff"))
        return narrow_utf16(text, size);
    size_t length = 0;
    for (size_t at = starts_with(text, size, "\xef\xbb\xbf") ? 3 : 0; at < size; at++)
        if (!starts_with(text + at, size - at, "\xc2\xa0"))
            text[length++] = text[at];
    return length;
}

static bool is_blank(uint8_t character)
{
    return isspace(character) || character == NO_BREAK_SPACE;
}

static int digit_value(uint8_t digit)
{
    return isdigit(digit) ? digit - '0' : tolower(digit) - 'a' + 10;
}

static int parse(const char *path, const uint8_t *text, size_t length,
                 uint8_t key[KEYFILE_KEY_BYTES], struct error *error)
{
    for (; length > 0 && is_blank(text[0]); length--)
        text++;
    while (length > 0 && is_blank(text[length - 1]))
        length--;
    for (size_t i = 0; i < length; i++)
        if (!isxdigit(text[i]))
            return error_set(error, -EINVAL,
                             "%s is not a cluster key: character %zu is %s, and a key is one line "
                             "of %d hexadecimal digits; " WAY_OUT,
                             path, i + 1, is_blank(text[i]) ? "white space" : "not a digit",
                             KEY_DIGITS);
    if (length != KEY_DIGITS)
        return error_set(error, -EINVAL,
                         "%s is not a cluster key: it has %zu digits, and a key has %d; " WAY_OUT,
                         path, length, KEY_DIGITS);
    for (size_t i = 0; i < KEYFILE_KEY_BYTES; i++)
        key[i] = (uint8_t)(digit_value(text[2 * i]) << 4 | digit_value(text[2 * i + 1]));
    return 0;
}

int keyfile_read(const char *path, uint8_t key[KEYFILE_KEY_BYTES], struct error *error)
{
    uint8_t text[FILE_BYTES_MAX];
    FILE *file = fopen(path, "re");
    const size_t size = file ? fread(text, 1, sizeof(text), file) : 0;
    const int result = !file || ferror(file) ? -errno : 0;
    if (file)
        (void)fclose(file);
    if (result == -ENOENT)
        return error_set(error, result,
                         "there is no key file %s; copy the cluster's, or make one for a new "
                         "cluster with 'lapsefs cluster keygen'",
                         path);
    if (result < 0)
        return error_system(error, result, "cannot read the key file %s", path);
    if (size == sizeof(text))
        return error_set(error, -EINVAL, "%s is not a cluster key: it is far too long; " WAY_OUT,
                         path);
    return parse(path, text, narrow(text, size), key, error);
}
