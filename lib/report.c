/* Reports: fetched from a handle's buffer, and returned as one allocation. */
#include "lib/handle.h"

#include <stdlib.h>
#include <string.h>

struct report {
    char *bytes;
    size_t size;
};

static int fetch(int fd, enum lapsefs_report kind, uint64_t id, struct report *out)
{
    struct lapsefs_ioc_report request = {.kind = kind, .id = id};
    int result = handle_call(fd, LAPSEFS_IOC_REPORT, &request);
    if (result < 0)
        return result;
    char *bytes = request.size < SIZE_MAX ? malloc((size_t)request.size + 1) : NULL;
    if (!bytes)
        return -ENOMEM;

    struct handle_chunk chunk = {0};
    for (size_t at = 0; at < request.size; at += (size_t)chunk.header.length) {
        result = handle_get(fd, &chunk, at, request.size - at);
        if (result < 0) {
            free(bytes);
            return result;
        }
        memcpy(bytes + at, chunk.bytes, (size_t)chunk.header.length);
    }
    *out = (struct report){.bytes = bytes, .size = (size_t)request.size};
    return 0;
}

/* A handle has one buffer, and other threads and processes may share the store's. */
static int fetch_privately(struct lapsefs *store, enum lapsefs_report kind, struct report *out)
{
    int fd = handle_open(store->fd, ".");
    if (fd < 0)
        return fd;
    int result = fetch(fd, kind, 0, out);
    (void)close(fd);
    return result;
}

/* Counts entries that are a type byte and `strings` strings. */
static int count_entries(const struct report *report, unsigned strings, size_t *count)
{
    const char *end = report->bytes + report->size;
    *count = 0;
    for (const char *at = report->bytes; at < end; ++*count) {
        at++;
        for (unsigned i = 0; i < strings; i++) {
            at = memchr(at, '\0', (size_t)(end - at));
            if (!at)
                return -EPROTO;
            at++;
        }
    }
    return 0;
}

/* Puts an array with an element for each entry in front of the report's bytes, in the same
 * allocation. On failure the report is freed. */
static int prepend_array(struct report *report, unsigned strings, size_t element_size, void **array,
                         size_t *count)
{
    size_t entries;
    int result = count_entries(report, strings, &entries);
    char *block = NULL;
    if (result == 0 && entries < (SIZE_MAX - report->size) / element_size)
        block = realloc(report->bytes, entries * element_size + report->size + 1);
    if (!block) {
        free(report->bytes);
        return result < 0 ? result : -ENOMEM;
    }
    report->bytes = memmove(block + entries * element_size, block, report->size);
    *array = block;
    *count = entries;
    return 0;
}

static const char *take_string(char **at)
{
    const char *string = *at;
    *at += strlen(string) + 1;
    return string;
}

int lapsefs_status(struct lapsefs *store, struct lapsefs_stat **out, size_t *count)
{
    struct report report = {0};
    void *array = NULL;
    *count = 0;
    int result = fetch_privately(store, LAPSEFS_REPORT_STATUS, &report);
    if (result == 0)
        result = prepend_array(&report, 2, sizeof(**out), &array, count);

    struct lapsefs_stat *stats = array;
    for (size_t i = 0; i < *count; i++) {
        stats[i].type = *report.bytes++;
        stats[i].key = take_string(&report.bytes);
        stats[i].value = take_string(&report.bytes);
    }
    *out = stats;
    return result;
}

int lapsefs_transactions(struct lapsefs *store, struct lapsefs_ioc_transaction **out, size_t *count)
{
    struct report report = {0};
    int result = fetch_privately(store, LAPSEFS_REPORT_TRANSACTIONS, &report);
    *out = (void *)report.bytes;
    *count = report.size / sizeof(**out);
    return result;
}

int lapsefs_members(struct lapsefs *store, struct lapsefs_ioc_member **out, size_t *count)
{
    struct report report = {0};
    int result = fetch_privately(store, LAPSEFS_REPORT_MEMBERS, &report);
    *out = (void *)report.bytes;
    *count = report.size / sizeof(**out);
    return result;
}

int lapsefs_changes(struct lapsefs_txn *txn, struct lapsefs_change **out, size_t *count)
{
    struct report report = {0};
    void *array = NULL;
    *count = 0;
    int result = fetch(txn->view_fd, LAPSEFS_REPORT_CHANGES, txn->id, &report);
    if (result == 0)
        result = prepend_array(&report, 1, sizeof(**out), &array, count);

    struct lapsefs_change *changes = array;
    for (size_t i = 0; i < *count; i++) {
        changes[i].kind = *report.bytes++;
        changes[i].path = take_string(&report.bytes);
    }
    *out = changes;
    return result;
}
