/* Lines of /proc/locks. An input is words chosen from those that the kernel prints, and raw bytes.
 */
#include "base/buffer.h"
#include "base/filelock.h"
#include "base/util.h"

#include <assert.h>
#include <string.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void append(struct buffer *line, const char *bytes, size_t size)
{
    const int rc = buffer_append(line, bytes, size);
    assert(rc == 0);
}

/* Each byte keeps a word of a valid line, or puts another word or a raw byte in its place. */
static void compose(const uint8_t *data, size_t size, struct buffer *line)
{
    static const char *const valid[] = {"1: ", "POSIX ", "ADVISORY ", "WRITE ", "812 ",
                                        "00:", "2a:",    "17 ",       "128 ",   "EOF\n"};
    static const char *const others[] = {"FLOCK ", "OFDLCK ", "LEASE ", "-> ",
                                         "READ ",  "UNLCK ",  "-1 ",    "0 ",
                                         "EOF ",   ":",       "",       "99999999999999999999 "};
    for (size_t i = 0; i < size || i < ARRAY_COUNT(valid); i++) {
        const uint8_t choice = i < size ? data[i] : 0;
        const char raw[] = {(char)(choice & 0x7f), '\0'};
        const char *word = choice < 96    ? valid[i % ARRAY_COUNT(valid)]
                           : choice < 192 ? others[choice % ARRAY_COUNT(others)]
                                          : raw;
        append(line, word, strlen(word));
    }
    append(line, "", 1);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct buffer line = {0};
    struct filelock_record record;
    compose(data, size, &line);
    if (filelock_parse((const char *)line.bytes, &record)) {
        const struct key_range range = record.lock.range;
        assert(record.lock.mode != FILELOCK_NONE);
        assert(range.first.lo <= range.last.lo && range.last.lo <= INT64_MAX);
    }
    buffer_free(&line);
    return 0;
}
