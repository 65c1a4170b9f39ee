"""What any suite needs: processes, statistics, targets, reports and charts."""
