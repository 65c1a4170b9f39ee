#include "cli/diff/json.h"

#include "base/quote.h"
#include "base/util.h"

#include <inttypes.h>

static const char *type_name(mode_t mode)
{
    if (S_ISREG(mode))
        return "file";
    if (S_ISDIR(mode))
        return "directory";
    return S_ISLNK(mode) ? "symlink" : "special";
}

/* JSON cannot hold a name that is not UTF-8, so such a one comes in hexadecimal too. */
static void print_path(FILE *out, const char *key, const char *path)
{
    (void)fprintf(out, ", \"%s\": ", key);
    quote_json(out, path);
    if (quote_is_utf8(path))
        return;
    (void)fprintf(out, ", \"%s_hex\": \"", key);
    for (const char *at = path; *at; at++)
        (void)fprintf(out, "%02x", (unsigned char)*at);
    (void)fputc('"', out);
}

static void print_side(FILE *out, const char *key, const struct diff_file *file)
{
    (void)fprintf(out, ", \"%s\": ", key);
    if (!file) {
        (void)fputs("null", out);
        return;
    }
    const struct stat *status = &file->status;
    (void)fprintf(out, "{\"mode\": \"%04o\", \"uid\": %u, \"gid\": %u, \"size\": %" PRIu64 "}",
                  status->st_mode & ALLPERMS, status->st_uid, status->st_gid,
                  S_ISDIR(status->st_mode) ? 0 : (uint64_t)status->st_size);
}

static void print_aspects(FILE *out, uint32_t aspects)
{
    static const struct {
        uint32_t aspect;
        const char *name;
    } names[] = {{DIFF_CONTENT, "content"},       {DIFF_MODE, "mode"},  {DIFF_OWNER, "owner"},
                 {DIFF_XATTRS, "xattrs"},         {DIFF_TIME, "time"},  {DIFF_REPLACED, "replaced"},
                 {DIFF_UNREADABLE, "unreadable"}, {DIFF_FLAGS, "flags"}};
    const char *separator = "";
    (void)fputs(", \"differs\": [", out);
    for (size_t i = 0; i < ARRAY_COUNT(names); i++) {
        if (aspects & names[i].aspect) {
            (void)fprintf(out, "%s\"%s\"", separator, names[i].name);
            separator = ", ";
        }
    }
    (void)fputc(']', out);
}

void json_print_changes(FILE *out, const struct diff *diff)
{
    (void)fputc('[', out);
    for (size_t i = 0; i < diff->count; i++) {
        const struct diff_change *change = &diff->changes[i];
        const struct diff_file *file = diff_subject(change);
        (void)fprintf(out, "%s\n  {\"kind\": \"%s\"", i > 0 ? "," : "",
                      diff_kind_name(change->kind));
        print_path(out, "path", file->path);
        if (change->kind == DIFF_RENAMED)
            print_path(out, "from", change->before->path);
        (void)fprintf(out, ", \"type\": \"%s\"", type_name(file->status.st_mode));
        print_aspects(out, change->aspects);
        print_side(out, "before", change->before);
        print_side(out, "after", change->after);
        (void)fputc('}', out);
    }
    (void)fputs(diff->count > 0 ? "\n]" : "]", out);
}
