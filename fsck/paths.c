#include "fsck/paths.h"

#include "fsck/edits.h"
#include "fsck/findings.h"
#include "fsck/objects.h"

#include <stdio.h>

static void append_name_of(struct check *check, const struct node *node, struct buffer *path)
{
    struct decoder in = dir_decoder(edits_get(check, key_make(node->parent, KEY_NAME, node->hash)));
    fsck_append(check, path, "/", 1);
    for (struct dir_entry entry; dir_next(&in, &entry);) {
        if (entry.ino == node->ino) {
            fsck_append(check, path, entry.name.bytes, entry.name.length);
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
        fsck_append(check, path, top,
                    (size_t)snprintf(top, sizeof(top), "<inode %" PRIu64 ">", ino));
    }
    while (below.count > 0)
        append_name_of(check, objects_find(check, below.items[--below.count]), path);
    numbers_free(&below);
}

static const char *decode_text(struct decoder *in)
{
    return (const char *)decode_bytes(in, strlen((const char *)in->at) + 1);
}

void paths_report_deferred(struct check *check)
{
    struct decoder in = decoder_make(check->findings.bytes, check->findings.size);
    struct buffer path = {0};
    while (!check->failure && decoder_left(&in) > 0) {
        struct deferred_finding deferred;
        decode_copy(&in, &deferred, sizeof(deferred));
        const char *name = decode_text(&in);
        const char *text = decode_text(&in);
        path.size = 0;
        append_path(check, deferred.ino, &path);
        if (path.size == 0 || name[0] != '\0')
            fsck_append(check, &path, "/", 1);
        fsck_append(check, &path, name, strlen(name) + 1);
        if (!check->failure)
            check->options->report(
                check->options->context,
                &(struct fsck_finding){deferred.kind, (const char *)path.bytes, text});
    }
    buffer_free(&path);
    buffer_free(&check->findings);
}
