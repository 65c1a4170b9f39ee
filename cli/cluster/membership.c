/* lapsefs cluster members, remove and promote: through any member that is mounted. */
#include "cli/command.h"
#include "cli/inspect/members.h"
#include "cli/inspect/status.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define MEMBER_OPERAND                                                                 \
    "DIR is any directory of any mounted member. MEMBER is an address or an id from\n" \
    "'lapsefs cluster members'; the default is DIR's own member.\n"

static int check_in_cluster(const struct status *status, const char *dir, struct error *error)
{
    if (!status_is_member(status))
        return error_set(
            error, -EOPNOTSUPP,
            "%s is in no cluster, or is mounted read-only; see 'lapsefs cluster --help'", dir);
    if (status->members.count == 0)
        return error_set(error, -EAGAIN,
                         "%s is joining, and does not know the members yet; if that lasts, see the "
                         "daemon's log",
                         dir);
    return 0;
}

static int members_main(const struct command *command, int argc, char **argv)
{
    static const struct option options[] = {{"json", no_argument, NULL, 'j'}, COMMAND_OPTIONS_END};
    bool json = false;
    while (command_option(command, argc, argv, ":hV", options) != -1)
        json = true;
    const char *dir = command_operands(command, argc, argv, 0, 1);

    struct error error;
    struct status status;
    int result = status_read(dir, &status, &error);
    if (result == 0)
        result = check_in_cluster(&status, dir, &error);
    if (result == 0 && json) {
        members_print_json(&status.members, "");
        (void)putchar('\n');
    } else if (result == 0) {
        members_print_for_people(&status.members);
    }
    status_free(&status);
    return command_finish(result, &error);
}

static const struct lapsefs_ioc_member *find(const struct members *members, const char *name)
{
    if (!name)
        return members_with(members, LAPSEFS_MEMBER_SELF);
    for (size_t i = 0; i < members->count; i++) {
        char id[sizeof("0123456789abcdef")];
        (void)snprintf(id, sizeof(id), MEMBERS_ID_FORMAT, members->items[i].id);
        if (strcmp(name, members->items[i].address) == 0 || strcasecmp(name, id) == 0)
            return &members->items[i];
    }
    return NULL;
}

static int no_such_member(struct error *error, const char *name, const char *dir)
{
    return error_set(error, -ENOENT,
                     "'%s' is not a member of the cluster; 'lapsefs cluster members %s' lists them",
                     name, dir);
}

static int explain(struct error *error, int code, enum lapsefs_order order, const char *address,
                   const char *dir)
{
    const char *verb = order == LAPSEFS_ORDER_REMOVE ? "remove" : "promote";
    const char *why;
    if (code == -ENOENT)
        return no_such_member(error, address, dir);
    if (code == -EINVAL && order == LAPSEFS_ORDER_REMOVE)
        why = "it is the only voter; let another member join first";
    else if (code == -EINVAL)
        why = "it is not yet a voter; try again once it has caught up";
    else if (code == -ETIMEDOUT && order == LAPSEFS_ORDER_REMOVE)
        why = "no primary confirmed it in time, though it may yet happen; check that a majority of "
              "the other voters is running, then see 'lapsefs cluster members'";
    else if (code == -ETIMEDOUT)
        why =
            "it did not take over in time; check that it and a majority of the voters are running";
    else if (code == -EPERM)
        why = "only root and the user who mounted the store can";
    else
        return command_store_error(error, code, verb, address);
    return error_set(error, code, "cannot %s %s: %s", verb, address, why);
}

static int send_order(const char *dir, const struct members *members, enum lapsefs_order order,
                      const char *name, struct error *error)
{
    const struct lapsefs_ioc_member *member = find(members, name);
    if (!member)
        return no_such_member(error, name ? name : dir, dir);
    struct lapsefs *store;
    int result = command_open_store(dir, &store, error);
    if (result < 0)
        return result;
    result = lapsefs_cluster_order(store, order, member->address);
    lapsefs_close(store);
    if (result < 0)
        return explain(error, result, order, member->address, dir);
    (void)printf("%s is %s\n", member->address,
                 order == LAPSEFS_ORDER_REMOVE ? "no longer a member" : "the primary");
    return 0;
}

static int order_main(const struct command *command, int argc, char **argv)
{
    command_no_options(command, argc, argv);
    const char *dir = command_operands(command, argc, argv, 1, 2);
    const enum lapsefs_order order =
        command == &command_cluster_remove ? LAPSEFS_ORDER_REMOVE : LAPSEFS_ORDER_PROMOTE;

    struct error error;
    struct status status;
    int result = status_read(dir, &status, &error);
    if (result == 0)
        result = check_in_cluster(&status, dir, &error);
    if (result == 0)
        result = send_order(dir, &status.members, order, argv[optind + 1], &error);
    status_free(&status);
    return command_finish(result, &error);
}

const struct command command_cluster_members = {
    .name = "cluster members",
    .synopsis = "[--json] [DIR]",
    .summary = "List the members, with their roles and lags",
    .details = "DIR is any directory of any mounted member; the default is the working\n"
               "directory. A lag is the commits behind the primary, as last heard.\n\n"
               "      --json            print a JSON array\n",
    .main = members_main,
};

const struct command command_cluster_remove = {
    .name = "cluster remove",
    .synopsis = "DIR [MEMBER]",
    .summary = "Take a member out of the cluster for good",
    .details = MEMBER_OPERAND "It need not be running. A primary hands its role over first.\n\n",
    .main = order_main,
};

const struct command command_cluster_promote = {
    .name = "cluster promote",
    .synopsis = "DIR [MEMBER]",
    .summary = "Make a member the primary",
    .details = MEMBER_OPERAND "It must be a voter, and a majority must be running.\n\n",
    .main = order_main,
};
