#include "cli/inspect/status_people.h"
#include "base/quote.h"
#include "base/units.h"
#include "base/util.h"
#include "dev/real/host.h"

#include <inttypes.h>
#include <stdlib.h>

/* Returned by value, so that one printf can take several. */
struct words {
    char text[32];
};

static uint64_t number(const struct status *status, const char *key)
{
    return strtoull(status_text(status, key), NULL, 10);
}

static struct words bytes_words(uint64_t bytes)
{
    struct words words;
    (void)units_format_bytes(bytes, words.text);
    return words;
}

static struct words duration_words(uint64_t us)
{
    static const struct {
        const char *name;
        uint64_t us;
    } units[] = {{"h", 3600000000}, {"min", 60000000}, {"s", 1000000}, {"ms", 1000}};
    struct words words;
    (void)snprintf(words.text, sizeof(words.text), "%" PRIu64 " us", us);
    for (size_t i = 0; i < ARRAY_COUNT(units); i++) {
        if (us >= units[i].us) {
            (void)snprintf(words.text, sizeof(words.text), "%.1f %s",
                           (double)us / (double)units[i].us, units[i].name);
            break;
        }
    }
    return words;
}

static struct words count_words(uint64_t count, const char *noun)
{
    struct words words;
    (void)snprintf(words.text, sizeof(words.text), "%" PRIu64 " %s%s", count, noun,
                   count == 1 ? "" : "s");
    return words;
}

static struct words counted(const struct status *status, const char *key, const char *noun)
{
    return count_words(number(status, key), noun);
}

/* Rounded down, so that 100 means all. */
static unsigned percent(uint64_t part, uint64_t whole)
{
    return part >= whole ? 100 : (unsigned)((double)part * 100 / (double)whole);
}

static void print_use(const char *subject, uint64_t used_bytes, uint64_t total_bytes)
{
    (void)printf("%-14s%s of %s used (%u%%)", subject, bytes_words(used_bytes).text,
                 bytes_words(total_bytes).text, percent(used_bytes, total_bytes));
}

static void print_identity(const struct status *status)
{
    (void)fputs("Device:       ", stdout);
    quote_for_people(stdout, status_text(status, "device"));
    (void)printf(" (%s; %s)\n", bytes_words(number(status, "device_bytes")).text,
                 status_text(status, "io"));
    if (*status_text(status, "label")) {
        (void)fputs("Label:        ", stdout);
        quote_for_people(stdout, status_text(status, "label"));
        (void)putchar('\n');
    }
    (void)printf("UUID:         %s\n", status_text(status, "uuid"));
    (void)printf("State:        %s, %s, pid %s\n", status_text(status, "state"),
                 status_text(status, "role"), status_text(status, "pid"));
    if (*status_text(status, "failure")) {
        (void)fputs("Failure:      ", stdout);
        quote_for_people(stdout, status_text(status, "failure"));
        (void)putchar('\n');
    }
    if (number(status, "damage_found") || number(status, "blocks_repaired"))
        (void)printf("Damage:       %s found, %s repaired; unmount and run fsck.lapsefs\n",
                     status_text(status, "damage_found"),
                     counted(status, "blocks_repaired", "block").text);
    if (*status_text(status, "unreserved"))
        (void)printf("Warning:      " HOST_ROOM_WARNING "\n", status_text(status, "unreserved"));
}

static void print_capacity(const struct status *status)
{
    uint64_t capacity_bytes = number(status, "capacity_bytes");
    uint64_t free_bytes = number(status, "free_bytes");
    print_use("Space:", excess_u64(capacity_bytes, free_bytes), capacity_bytes);
    const uint64_t files = excess_u64(number(status, "files"), 1); /* but for the root */
    (void)printf(", %s free, %s\n", bytes_words(free_bytes).text, count_words(files, "file").text);
    print_use("Memory:", number(status, "memory_bytes"), number(status, "memory_limit_bytes"));
    (void)printf(", %s pinned by snapshots\n", bytes_words(number(status, "pinned_bytes")).text);
    print_use("Log:", number(status, "log_used_bytes"), number(status, "log_bytes"));
    (void)printf(", %s written\n", bytes_words(number(status, "log_written_bytes")).text);
}

static void print_segments(const struct status *status)
{
    uint64_t total = number(status, "segments_total");
    uint64_t resident = number(status, "segments_resident");
    (void)printf("Recovery:     %s%s, %" PRIu64 " of %" PRIu64
                 " segments in memory (%u%%), %s pending\n",
                 status_text(status, "recovery"),
                 number(status, "background_restore_active") ? " (under way)" : "", resident, total,
                 percent(resident, total), status_text(status, "segments_pending"));
    (void)printf("Segments:     %s restored, %s evicted, %s dirty\n",
                 status_text(status, "segments_restored"), status_text(status, "segments_evicted"),
                 status_text(status, "segments_dirty"));
    (void)printf("Checkpoints:  %s, %s\n", counted(status, "checkpoint_rounds", "round").text,
                 counted(status, "segments_checkpointed", "segment").text);
}

static void print_commits(const struct status *status)
{
    (void)printf("Commits:      %s since mount, %s; at %s, durable to %s\n",
                 status_text(status, "commits"), counted(status, "conflicts", "conflict").text,
                 status_text(status, "commit"), status_text(status, "durable_commit"));
    (void)printf("Groups:       %s written, of %s on average and %s at most\n",
                 status_text(status, "groups"),
                 counted(status, "group_commits_mean", "commit").text,
                 status_text(status, "group_commits_max"));
    (void)printf("Latency:      %s median, %s at the 99th percentile\n",
                 duration_words(number(status, "commit_latency_p50_us")).text,
                 duration_words(number(status, "commit_latency_p99_us")).text);
}

static void print_cluster(const struct status *status)
{
    const char *primary = status_text(status, "primary");
    (void)printf("Primary:      %s, in term %s\n", *primary ? primary : "none known",
                 status_text(status, "term"));
    (void)printf("Replication:  %s; %s sent, %s received, %s taken back\n",
                 number(status, "whole") ? "has every segment" : "still fetching segments",
                 bytes_words(number(status, "cluster_sent_bytes")).text,
                 bytes_words(number(status, "cluster_received_bytes")).text,
                 counted(status, "commits_taken_back", "commit").text);
    if (status->members.count == 0)
        return;
    (void)putchar('\n');
    members_print_for_people(&status->members);
    (void)putchar('\n');
}

static void print_transactions(const struct status *status)
{
    (void)printf("Transactions: %s open\n", status_text(status, "transactions_open"));
    if (status->transaction_count > 0)
        (void)printf("\n%10s  %-12s %8s  %-10s %10s %10s\n", "ID", "OWNER", "PID", "KIND", "AGE",
                     "SIZE");
    for (size_t i = 0; i < status->transaction_count; i++) {
        const struct lapsefs_ioc_transaction *txn = &status->transactions[i];
        (void)printf("%10" PRIu64 "  %-12s %8" PRIu32 "  %-10s %10s %10s\n", txn->id,
                     status_owner(txn), txn->pid, status_kind(txn),
                     duration_words(txn->age_ms * 1000).text, bytes_words(txn->bytes).text);
    }
}

void status_print_for_people(const struct status *status)
{
    print_identity(status);
    print_capacity(status);
    print_segments(status);
    print_commits(status);
    if (status_is_member(status))
        print_cluster(status);
    print_transactions(status);
}
