import java.util.Collections;
import java.util.Hashtable;
import java.util.List;
import java.util.Map;
import javax.naming.Context;
import javax.naming.directory.DirContext;
import javax.naming.directory.InitialDirContext;

/** DNS-SD as OpenKIM does it: PTR, the provider's suffix, exactly one SRV, then A. */
class Discovery {
    static Map<String, ?> find(Call call) throws Exception {
        var dns = new InitialDirContext(new Hashtable<>(Map.of(
            Context.INITIAL_CONTEXT_FACTORY, "com.sun.jndi.dns.DnsContextFactory",
            Context.PROVIDER_URL, "dns://" + Call.HOST + ":" + call.port())));
        try {
            var instances = records(dns, call.get("service") + "._tcp.kim.telematik", "PTR");
            var ours = instances.stream().filter(name -> name.endsWith(call.get("domain") + "."));
            String[] service = only(records(dns, only(ours.toList()), "SRV")).split(" ");
            return Map.of("address", only(records(dns, service[3], "A")), "port", service[2]);
        } finally {
            dns.close();
        }
    }

    private static List<String> records(DirContext dns, String name, String type) throws Exception {
        var found = dns.getAttributes(name, new String[] {type}).get(type);
        return Collections.list(found.getAll()).stream().map(Object::toString).toList();
    }

    private static String only(List<String> records) {
        if (records.size() != 1) throw new IllegalStateException("not one record: " + records);
        return records.get(0);
    }
}
