/* Counting and reporting what is found. A path is known only once every name has been seen. */
#include "fsck/check.h"

#include <stdarg.h>
#include <stdio.h>

enum {
    TEXT_BYTES_MAX = 256
};

/* In check->findings, followed by the name and the text, each with its NUL. */
struct waiting {
    enum fsck_kind kind;
    uint64_t ino;
};

/* Returns whether anybody wants to hear of it. */
static bool count(struct check *check, enum fsck_kind kind)
{
    if (kind != FSCK_NOTE) {
        check->counts.of[kind]++;
        check->counts.total++;
        check->counts.lossy += kind >= FSCK_LOST_COMMITS;
    }
    return check->options->report && !check->quiet && !check->failure;
}

void findings_add(struct check *check, enum fsck_kind kind, const char *format, ...)
{
    if (!count(check, kind))
        return;
    char text[TEXT_BYTES_MAX];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    check->options->report(check->options->context, &(struct fsck_finding){kind, NULL, text});
}

static void append(struct check *check, struct buffer *buffer, const void *bytes, size_t size)
{
    fsck_ok(check, buffer_append(buffer, bytes, size));
}

void findings_add_name(struct check *check, enum fsck_kind kind, uint64_t dir, struct name name,
                       const char *text)
{
    if (!count(check, kind))
        return;
    append(check, &check->findings, &(struct waiting){kind, dir}, sizeof(struct waiting));
    append(check, &check->findings, name.bytes, strnlen(name.bytes, name.length));
    append(check, &check->findings, "", 1);
    append(check, &check->findings, text, strlen(text) + 1);
}

void findings_add_file(struct check *check, enum fsck_kind kind, uint64_t ino, const char *format,
                       ...)
{
    char text[TEXT_BYTES_MAX];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    findings_add_name(check, kind, ino, name_of(""), text);
}

static void append_name_of(struct check *check, const struct node *node, struct buffer *path)
{
    struct decoder in = dir_decoder(edits_get(check, key_make(node->parent, KEY_NAME, node->hash)));
    append(check, path, "/", 1);
    for (struct dir_entry entry; dir_next(&in, &entry);) {
        if (entry.ino == node->ino) {
            append(check, path, entry.name.bytes, entry.name.length);
            return;
        }
    }
}

/* From the root, or from the highest ancestor that is known. Cycles have been cut by now. */
static void append_path(struct check *check, uint64_t ino, struct buffer *path)
{
    struct numbers below = {0};
    for (const struct node *node; (node = objects_find(check, ino)) && node->parent != 0;) {
        fsck_ok(check, numbers_append(&below, ino));
        ino = node->parent;
    }
    if (ino != INODE_ROOT) {
        char top[32];
        append(check, path, top, (size_t)snprintf(top, sizeof(top), "<inode %" PRIu64 ">", ino));
    }
    while (below.count > 0)
        append_name_of(check, objects_find(check, below.items[--below.count]), path);
    numbers_free(&below);
}

static const char *decode_text(struct decoder *in)
{
    return (const char *)decode_bytes(in, strlen((const char *)in->at) + 1);
}

void findings_flush(struct check *check)
{
    struct decoder in = decoder_make(check->findings.bytes, check->findings.size);
    struct buffer path = {0};
    while (!check->failure && decoder_left(&in) > 0) {
        struct waiting waiting;
        decode_copy(&in, &waiting, sizeof(waiting));
        const char *name = decode_text(&in);
        const char *text = decode_text(&in);
        path.size = 0;
        append_path(check, waiting.ino, &path);
        if (path.size == 0 || name[0] != '\0')
            append(check, &path, "/", 1);
        append(check, &path, name, strlen(name) + 1);
        if (!check->failure)
            check->options->report(
                check->options->context,
                &(struct fsck_finding){waiting.kind, (const char *)path.bytes, text});
    }
    buffer_free(&path);
    buffer_free(&check->findings);
}

void findings_progress(const struct check *check, const char *stage, uint64_t done, uint64_t total)
{
    if (check->options->progress)
        check->options->progress(check->options->context, stage, done, total);
}
