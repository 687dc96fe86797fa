"""The access logs that are known by their lines, each as nginx's `log_format` would write it.

A variable's name gives its role, as a heading does in a table. A format may end before its lines
do. `$before`, `$between`, `$after` and `$captured` are stretches whose fields vary from one
installation to the next: `extra_fields` finds what they hold. Where formats fit equally, the
earlier is taken.
"""

LOG_FORMATS = {
    # Also Traffic Server's default.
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
    "Apache Traffic Control": (
        "$msec chi=$remote_addr phn=$proxy php=$port shn=$origin url=$url cqhm=$request_method "
        "cqhv=$version pssc=$status ttms=$elapsed b=$bytes_sent sssc=$origin_status "
        "sscl=$origin_length cfsc=$client_finish pfsc=$proxy_finish crc=$cache_status"
    ),
    "Artifactory": (
        "$time_iso8601|$trace|$remote_addr|$account|$request_method|$request_uri|$status|"
        "$bytes_received|$bytes_sent|"
    ),
    "Artifactory 6": (
        "$msec|$elapsed|REQUEST|$remote_addr|$account|$request_method|$request_uri|$version|"
        "$status|$bytes_sent"
    ),
    "IIS": (
        "$remote_addr, $account, $date, $time, $service, $machine, $local, $elapsed, "
        "$bytes_received, $bytes_sent, $status, $windows_status, $request_method, $uri, $args,"
    ),
    "Cloud Foundry": (
        '$http_host - [$time_iso8601] "$request" $status $bytes_received $bytes_sent "$referer" '
        '"$agent" $balancer $backend x_forwarded_for:"$x_forwarded_for"'
    ),
    "Nginx Proxy Manager": (
        "[$time_local] $cache_status $upstream_status $status - $request_method $scheme $http_host "
        '"$request_uri" [Client $remote_addr] [Length $body_bytes_sent]'
    ),
    "Alibaba Cloud CDN": (
        '[$time_local] $remote_addr $proxy $elapsed "$referer" "$request" $status $bytes_received '
        "$bytes_sent $cache_status"
    ),
    # Also Varnish, Traefik, lancache, ingress-nginx, and most others' text logs.
    "Apache or nginx": '$before[$time_local] "$request" $status $body_bytes_sent$after',
    "nginx, with fields after the time": (
        '$before[$time_local] $between"$request" $status $body_bytes_sent$after'
    ),
    "nginx, with the status first": (
        '$before[$time_local] $status "$request" $body_bytes_sent$after'
    ),
    "nginx, with the cache's result before the status": (
        '$before[$time_local] "$request" $cache_status $status $body_bytes_sent$after'
    ),
    "nginx, with a duration before the size": (
        '$before[$time_local] "$request" $status $elapsed $body_bytes_sent$after'
    ),
    "Apache's ssl_request_log": (
        '[$time_local] $remote_addr TLSv$version $cipher "$request" $body_bytes_sent'
    ),
}
