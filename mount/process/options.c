#include "mount/process/options.h"

#include "base/units.h"
#include "base/util.h"
#include "mount/process/helper.h"
#include "mount/process/memory_limit.h"

#include <assert.h>
#include <errno.h>
#include <fnmatch.h>
#include <fuse_opt.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum {
    USER_TXNS_DEFAULT = 256,
    USER_TXNS_MAX = 1000000,
    DAY_MS = 24 * 60 * 60 * 1000,
};

#define FIELD(name) offsetof(struct mount_options, name)

static const struct {
    const char *on;
    const char *off;
    size_t field;
} SWITCHES[] = {
    {"foreground", "background", FIELD(foreground)},
    {"ro", "rw", FIELD(server.settings.read_only)},
    {"allow_other", "noallow_other", FIELD(allow_other)},
    {"inotify", "noinotify", FIELD(server.inotify)},
    {"syncfs", "nosyncfs", FIELD(server.syncfs)},
    {"suid", "nosuid", FIELD(suid)},
    {"dev", "nodev", FIELD(dev)},
    {"exec", "noexec", FIELD(exec)},
    {"noatime", "atime", FIELD(server.atime.noatime)},
    {"relatime", "norelatime", FIELD(server.atime.relatime)},
    {"strictatime", "nostrictatime", FIELD(server.atime.strictatime)},
    {"nodiratime", "diratime", FIELD(server.atime.nodiratime)},
};

static const struct {
    const char *name;
    const char *unit;
    uint32_t least;
    uint32_t most;
    size_t field;
} NUMBERS[] = {
    {"commit", "milliseconds", 0, DAY_MS, FIELD(server.settings.commit_ms)},
    {"lock_timeout", "milliseconds", 1, DAY_MS, FIELD(server.settings.lock_timeout_ms)},
    {"max_transactions", "transactions", 1, USER_TXNS_MAX, FIELD(server.user_txns_max)},
};

static const char *const RECOVERY_MODES[] = {
    [RECOVERY_BACKGROUND] = "background",
    [RECOVERY_LAZY] = "lazy",
    [RECOVERY_EAGER] = "eager",
};

/* Patterns for options that are meant for mount(8) or systemd, or that ask for nothing new. */
static const char *const IGNORED[] = {
    "",         "defaults",   "auto",     "noauto",     "nofail",
    "user",     "user=*",     "nouser",   "users",      "nousers",
    "owner",    "noowner",    "group",    "nogroup",    "comment=*",
    "helper=*", "uhelper=*",  "X-*",      "async",      "default_permissions",
    "lazytime", "nolazytime", "iversion", "noiversion", "nomand",
    "silent",   "loud",       NULL,
};
static const char *const RECORDED[] = {"_netdev", "x-*", NULL};
static const char *const SECURITY[] = {"context=*", "fscontext=*", "defcontext=*", "rootcontext=*",
                                       NULL};

static bool matches(const char *option, const char *const patterns[])
{
    while (*patterns && fnmatch(*patterns, option, 0) != 0)
        patterns++;
    return *patterns != NULL;
}

/* What follows "NAME=", "" for a bare NAME, or NULL for another option. */
static const char *value_of(const char *option, const char *name)
{
    const size_t length = strlen(name);
    if (strncmp(option, name, length) != 0)
        return NULL;
    if (option[length] == '=')
        return option + length + 1;
    return option[length] ? NULL : "";
}

static int parse_switch(struct mount_options *options, const char *option)
{
    for (size_t i = 0; i < ARRAY_COUNT(SWITCHES); i++) {
        const bool on = strcmp(option, SWITCHES[i].on) == 0;
        if (on || strcmp(option, SWITCHES[i].off) == 0) {
            memcpy((char *)options + SWITCHES[i].field, &on, sizeof(on));
            options->server.atime.strictatime &= strcmp(option, "noatime") != 0;
            return 0;
        }
    }
    return OPTIONS_UNKNOWN;
}

static int parse_number(struct mount_options *options, const char *option, struct error *error)
{
    for (size_t i = 0; i < ARRAY_COUNT(NUMBERS); i++) {
        const char *value = value_of(option, NUMBERS[i].name);
        if (!value)
            continue;
        const unsigned long long number = strtoull(value, NULL, 10);
        if (!*value || value[strspn(value, "0123456789")] || number < NUMBERS[i].least ||
            number > NUMBERS[i].most)
            return error_set(error, -EINVAL,
                             "bad option '%s': give a number of %s from %" PRIu32 " to %" PRIu32,
                             option, NUMBERS[i].unit, NUMBERS[i].least, NUMBERS[i].most);
        memcpy((char *)options + NUMBERS[i].field, &(uint32_t){(uint32_t)number}, sizeof(uint32_t));
        return 0;
    }
    return OPTIONS_UNKNOWN;
}

static int parse_memory(struct settings *settings, const char *option, struct error *error)
{
    const char *value = value_of(option, "memory");
    if (!value)
        return OPTIONS_UNKNOWN;
    char least[UNITS_TEXT_MAX];
    if (units_parse_bytes(value, &settings->memory_bytes) < 0 ||
        settings->memory_bytes < MEMORY_LIMIT_MIN)
        return error_set(error, -EINVAL,
                         "bad option '%s': give a size of at least %s, like 512M or 2g", option,
                         units_format_bytes(MEMORY_LIMIT_MIN, least));
    return 0;
}

static int parse_recovery(struct settings *settings, const char *option, struct error *error)
{
    const char *value = value_of(option, "recovery");
    if (!value)
        return OPTIONS_UNKNOWN;
    for (size_t mode = 0; mode < ARRAY_COUNT(RECOVERY_MODES); mode++) {
        if (strcmp(value, RECOVERY_MODES[mode]) == 0) {
            settings->recovery = (enum recovery_mode)mode;
            return 0;
        }
    }
    return error_set(error, -EINVAL, "bad option '%s': use background, lazy or eager", option);
}

/* The options that any file system may be given. */
static int parse_generic(struct mount_options *options, const char *option, struct error *error)
{
    /* The kernel would accept these, and then not sync changes to a FUSE directory. */
    if (strcmp(option, "sync") == 0 || strcmp(option, "dirsync") == 0)
        return error_set(error, -EINVAL,
                         "option '%s' is not supported; use fsync, O_SYNC or a transaction, or "
                         "shorten commit=",
                         option);
    int result;
    if (matches(option, RECORDED))
        result = fuse_opt_add_opt(&options->recorded, option);
    else if (matches(option, SECURITY))
        result = fuse_opt_add_opt_escaped(&options->security, option);
    else
        return matches(option, IGNORED) ? 0 : OPTIONS_UNKNOWN;
    return result < 0 ? error_system(error, -ENOMEM, "cannot keep option '%s'", option) : 0;
}

int options_apply(struct mount_options *options, const char *option, struct error *error)
{
    int result = parse_switch(options, option);
    if (result == OPTIONS_UNKNOWN)
        result = parse_number(options, option, error);
    if (result == OPTIONS_UNKNOWN)
        result = parse_memory(&options->server.settings, option, error);
    if (result == OPTIONS_UNKNOWN)
        result = parse_recovery(&options->server.settings, option, error);
    if (result == OPTIONS_UNKNOWN)
        result = parse_generic(options, option, error);
    return result;
}

char *options_next(char **list)
{
    char *option = *list;
    if (!option)
        return NULL;
    char *end = option;
    for (bool quoted = false; *end && (quoted || *end != ','); end++)
        quoted ^= *end == '"';
    *list = *end ? end + 1 : NULL;
    *end = '\0';
    return option;
}

const char *options_recovery_name(enum recovery_mode mode)
{
    return RECOVERY_MODES[mode];
}

void options_init(struct mount_options *options, bool root)
{
    *options = (struct mount_options){
        .server.settings = settings_default(),
        .server.user_txns_max = USER_TXNS_DEFAULT,
        .server.syncfs = true,
        .allow_other = root,
        .suid = root,
        .dev = root,
        .exec = true,
    };
}

int options_parse(struct mount_options *options, char *list, bool sloppy, struct error *error)
{
    int result = 0;
    for (const char *option; result == 0 && (option = options_next(&list));) {
        result = options_apply(options, option, error);
        if (result == OPTIONS_UNKNOWN)
            result = sloppy ? 0 : error_set(error, -EINVAL, "unknown option '%s'", option);
    }
    return result;
}

bool options_include(const char *list, const char *option)
{
    const size_t length = strlen(option);
    for (const char *at = list; at && length > 0 && (at = strstr(at, option)); at++) {
        if ((at == list || at[-1] == ',') && (at[length] == ',' || at[length] == '\0'))
            return true;
    }
    return false;
}

bool options_is_security(const char *option)
{
    return matches(option, SECURITY);
}

static void list_fixed(const struct mount_options *options, bool read_only,
                       char list[OPTIONS_FIXED_BYTES])
{
    static const char *const atimes[] = {[ATIME_NEVER] = "norelatime",
                                         [ATIME_RELATIVE] = "relatime",
                                         [ATIME_STRICT] = "strictatime"};
    const struct settings *settings = &options->server.settings;
    const enum atime_mode atime = options_atime(&options->server);
    const bool nodiratime = atime != ATIME_NEVER && options->server.atime.nodiratime;
    const int length =
        snprintf(list, OPTIONS_FIXED_BYTES,
                 "%s,%s,%s,%s,%s,%s,%s,memory=%" PRIu64 ",commit=%" PRIu32
                 ",recovery=%s,lock_timeout=%" PRIu32 ",max_transactions=%" PRIu32,
                 read_only ? "ro" : "rw", options->foreground ? "foreground" : "background",
                 options->allow_other ? "allow_other" : "noallow_other",
                 options->server.inotify ? "inotify" : "noinotify",
                 options->server.syncfs ? "syncfs" : "nosyncfs", atimes[atime],
                 nodiratime ? "nodiratime" : "diratime", settings->memory_bytes,
                 settings->commit_ms, options_recovery_name(settings->recovery),
                 settings->lock_timeout_ms, options->server.user_txns_max);
    assert(length > 0 && length < OPTIONS_FIXED_BYTES);
}

void options_note_fixed(struct mount_options *options)
{
    list_fixed(options, options->server.settings.read_only, options->server.fixed);
}

int options_check_fixed(const struct mount_options *running, const struct mount_options *wanted,
                        struct error *error)
{
    char lists[2][OPTIONS_FIXED_BYTES];
    list_fixed(running, false, lists[0]);
    list_fixed(wanted, false, lists[1]);
    char *had = lists[0];
    char *asked = lists[1];
    while (had && asked) {
        const char *before = options_next(&had);
        const char *after = options_next(&asked);
        if (strcmp(before, after) != 0)
            return error_set(error, -EINVAL,
                             "option '%s' cannot change while the store is mounted with '%s'; "
                             "unmount it and mount it again",
                             after, before);
    }
    return 0;
}

char *options_for_fuse(const struct mount_options *options)
{
    const char *const parts[] = {
        ("subtype=" HELPER_SUBTYPE),
        "default_permissions",
        options->server.settings.read_only ? "ro" : "rw",
        options->suid ? "suid" : "nosuid",
        options->dev ? "dev" : "nodev",
        options->exec ? "exec" : "noexec",
        options_atime(&options->server) == ATIME_NEVER ? "noatime" : NULL,
        options->allow_other ? "allow_other" : NULL,
        options->security,
    };
    char *source = NULL;
    if (asprintf(&source, "fsname=%s", options->server.device_name) < 0)
        return NULL;
    char *list = NULL;
    int result = fuse_opt_add_opt_escaped(&list, source);
    free(source);
    for (size_t i = 0; result == 0 && i < ARRAY_COUNT(parts); i++)
        result = parts[i] ? fuse_opt_add_opt(&list, parts[i]) : 0;
    if (result == 0)
        return list;
    free(list);
    return NULL;
}

void options_free(struct mount_options *options)
{
    free(options->security);
    free(options->recorded);
}
