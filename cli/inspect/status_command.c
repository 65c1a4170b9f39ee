/* lapsefs status, with its two formats for programs. They print every key the daemon gives. */
#include "base/quote.h"
#include "cli/command.h"
#include "cli/inspect/status.h"
#include "cli/inspect/status_people.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

static void print_json(const struct status *status)
{
    (void)puts("{");
    for (size_t i = 0; i < status->stat_count; i++) {
        const struct lapsefs_stat *stat = &status->stats[i];
        (void)printf("  \"%s\": ", stat->key);
        if (stat->type == 's')
            quote_json(stdout, stat->value);
        else
            (void)fputs(stat->value, stdout);
        (void)puts(",");
    }
    (void)fputs("  \"members\": ", stdout);
    members_print_json(&status->members, "  ");
    (void)fputs(",\n  \"transactions\": [", stdout);
    for (size_t i = 0; i < status->transaction_count; i++) {
        const struct lapsefs_ioc_transaction *txn = &status->transactions[i];
        (void)printf("%s\n    {\"id\": %" PRIu64 ", \"kind\": \"%s\", \"owner\": ", i ? "," : "",
                     txn->id, status_kind(txn));
        quote_json(stdout, status_owner(txn));
        (void)printf(", \"uid\": %" PRIu32 ", \"pid\": %" PRIu32 ", \"age_ms\": %" PRIu64
                     ", \"bytes\": %" PRIu64 "}",
                     txn->uid, txn->pid, txn->age_ms, txn->bytes);
    }
    (void)puts(status->transaction_count ? "\n  ]\n}" : "]\n}");
}

static void print_info_metric(const struct status *status)
{
    (void)fputs("# HELP lapsefs_info The store's identity and state.\n"
                "# TYPE lapsefs_info gauge\nlapsefs_info{",
                stdout);
    const char *separator = "";
    for (size_t i = 0; i < status->stat_count; i++) {
        if (status->stats[i].type != 's')
            continue;
        (void)printf("%s%s=", separator, status->stats[i].key);
        quote_prometheus(stdout, status->stats[i].value);
        separator = ",";
    }
    (void)puts("} 1");
}

/* Prometheus reads the suffix _total as "counter", so counters gain it and gauges lose it. */
static void print_metric(const struct status *status, const struct lapsefs_stat *stat)
{
    static const char suffix[] = "_total";
    bool counter = stat->type == 'c';
    size_t length = strlen(stat->key);
    if (length > strlen(suffix) && strcmp(stat->key + length - strlen(suffix), suffix) == 0)
        length -= strlen(suffix);
    char name[128];
    (void)snprintf(name, sizeof(name), "lapsefs_%.*s%s", (int)length, stat->key,
                   counter ? suffix : "");
    (void)printf("# HELP %s See %s in lapsefs(1).\n# TYPE %s %s\n%s{uuid=", name, stat->key, name,
                 counter ? "counter" : "gauge", name);
    quote_prometheus(stdout, status_text(status, "uuid"));
    (void)printf("} %s\n", stat->value);
}

static void print_prometheus(const struct status *status)
{
    print_info_metric(status);
    for (size_t i = 0; i < status->stat_count; i++)
        if (status->stats[i].type != 's')
            print_metric(status, &status->stats[i]);
    members_print_prometheus(&status->members, status_text(status, "uuid"));
}

static int status_main(const struct command *command, int argc, char **argv)
{
    static const struct option options[] = {
        {"json", no_argument, NULL, 'j'},
        {"prometheus", no_argument, NULL, 'p'},
        COMMAND_OPTIONS_END,
    };
    void (*print)(const struct status *) = status_print_for_people;
    for (int option; (option = command_option(command, argc, argv, ":hV", options)) != -1;) {
        if (print == (option == 'j' ? print_prometheus : print_json))
            command_usage_error(command, "--json and --prometheus exclude each other");
        print = option == 'j' ? print_json : print_prometheus;
    }
    const char *dir = command_operands(command, argc, argv, 0, 1);
    struct error error;
    struct status status;
    const int result = status_read(dir, &status, &error);
    if (result == 0)
        print(&status);
    status_free(&status);
    return command_finish(result, &error);
}

const struct command command_status = {
    .name = "status",
    .synopsis = "[--json | --prometheus] [DIR]",
    .summary = "Show a store's state, load, cluster and open transactions",
    .details = "DIR is any directory of the store; the default is the working directory.\n"
               "You see your own transactions, and root sees everyone's.\n\n"
               "      --json            print every key, as one JSON object\n"
               "      --prometheus      print every key, in Prometheus's text format\n",
    .main = status_main,
};
