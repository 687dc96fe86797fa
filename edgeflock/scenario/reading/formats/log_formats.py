"""The access logs that are known by their lines, each as nginx's `log_format` would write it.

A variable's name gives its role, as a heading does in a table. A format may end before its lines
do. `$before`, `$after` and `$captured` are stretches whose fields vary from one installation to
the next: `extra_fields` finds what they hold. Where formats fit equally, the earlier is taken.
"""

LOG_FORMATS = {
    "Squid": (
        "$msec $elapsed $remote_addr $cache_status/$status $bytes_sent $request_method $request_uri"
    ),
    "HAProxy": (
        "$remote_addr:$port [$time_local] $frontend $backend $timers $status $bytes_sent "
        '$cookie_in $cookie_out $termination $connections $queues $captured"$request"'
    ),
    "Envoy": (
        '[$time_iso8601] "$request" $status $flags $bytes_received $bytes_sent $duration '
        '$upstream_time "$x_forwarded_for" "$agent" "$trace" "$authority"'
    ),
    "Istio": (
        '[$time_iso8601] "$request" $status $flags $details $termination "$failure" '
        '$bytes_received $bytes_sent $duration $upstream_time "$x_forwarded_for" "$agent" '
        '"$trace" "$authority" "$upstream" $cluster $upstream_local $local $remote_addr'
    ),
    "AWS Application Load Balancer": (
        "$type $time_iso8601 $balancer $remote_addr:$port $backend $queued $waited $replied "
        '$status $backend_status $bytes_received $bytes_sent "$request"'
    ),
    "AWS Classic Load Balancer": (
        "$time_iso8601 $balancer $remote_addr:$port $backend $queued $waited $replied "
        '$status $backend_status $bytes_received $bytes_sent "$request"'
    ),
    "Amazon S3": (
        "$owner $bucket [$time_local] $remote_addr $requester $trace $action $object_key "
        '"$request" $status $error $bytes_sent $object_size'
    ),
    "bunny.net": (
        "$cache_status|$status|$msec|$bytes_sent|$zone|$remote_addr|$referer|$url|$edge_location|"
    ),
    # Also Varnish, Traefik, lancache, ingress-nginx, and most others' text logs.
    "Apache or nginx": '$before[$time_local] "$request" $status $body_bytes_sent$after',
}
