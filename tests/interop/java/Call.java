import static java.nio.charset.StandardCharsets.UTF_8;

import java.net.URLDecoder;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;

/** The arguments of one call. A name may be repeated. */
class Call {
    static final String HOST = "127.0.0.1";
    /** CM_KAS_TIMEOUT, the shortest time for which a client module waits. */
    static final int TIMEOUT_MS = 30_000;

    private final Map<String, List<String>> values = new HashMap<>();

    Call(String form) {
        for (String field : form.split("&")) {
            String[] pair = field.split("=", 2);
            values.computeIfAbsent(pair[0], name -> new ArrayList<>())
                .add(URLDecoder.decode(pair[1], UTF_8));
        }
    }

    boolean has(String name) {
        return values.containsKey(name);
    }

    List<String> all(String name) {
        return values.getOrDefault(name, List.of());
    }

    String get(String name) {
        if (!has(name)) throw new IllegalArgumentException(name + " is missing");
        return all(name).get(0);
    }

    Path path(String name) {
        return Path.of(get(name));
    }

    int port() {
        return Integer.parseInt(get("port"));
    }
}
