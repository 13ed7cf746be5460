import static java.nio.charset.StandardCharsets.ISO_8859_1;

import com.sun.mail.pop3.POP3Folder;
import java.io.ByteArrayOutputStream;
import java.io.IOException;
import java.io.PrintStream;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.Map;
import java.util.Properties;
import javax.mail.Flags;
import javax.mail.Folder;
import javax.mail.Session;
import javax.mail.internet.InternetAddress;
import javax.mail.internet.MimeMessage;
import javax.net.ssl.SSLSession;
import javax.net.ssl.SSLSocket;
import org.apache.commons.net.smtp.AuthenticatingSMTPClient;
import org.apache.commons.net.smtp.AuthenticatingSMTPClient.AUTH_METHOD;

/** SMTP and POP3 over implicit TLS. */
class Mail {
    /** As OpenKIM: HELO, AUTH LOGIN, no parameters, and RSET after an error. */
    static Map<String, ?> sendWithCommonsNet(Call call) throws Exception {
        return send(call, call.get("to"), call.path("file"), call.has("error_mail"));
    }

    private static Map<String, ?> send(Call call, String to, Path file, boolean withErrorMail)
            throws Exception {
        var smtp = new Smtp(call);
        smtp.setDefaultTimeout(Call.TIMEOUT_MS);
        smtp.connect(Call.HOST, call.port());
        try {
            smtp.expect(smtp.login("module"));
            smtp.expect(smtp.auth(AUTH_METHOD.LOGIN, call.get("user"), call.get("password")));
            smtp.setSender(call.get("user").toLowerCase());
            // It goes to the user over a second login, while this transaction waits.
            if (withErrorMail) send(call, call.get("user"), call.path("error_mail"), false);
            boolean sent = smtp.addRecipient(to)
                && smtp.sendShortMessageData(Files.readString(file, ISO_8859_1));
            String reply = smtp.getReplyString().strip();
            if (!sent) smtp.expect(smtp.reset());
            var tls = smtp.session();
            smtp.expect(smtp.logout());
            return Map.of("reply", reply, "suite", tls.getCipherSuite(),
                "shown", tls.getLocalCertificates()[0].getPublicKey().getAlgorithm());
        } finally {
            smtp.disconnect();
        }
    }

    /** EHLO, with the DSN parameters that a mail program passes on. */
    static Map<String, ?> sendWithJavaMail(Call call) throws Exception {
        var dialogue = new ByteArrayOutputStream();
        var session = session(call, "smtps", dialogue, Map.of("auth", "true", "localhost", "module",
            "dsn.ret", "FULL", "dsn.notify", call.get("notify")));
        try (var file = Files.newInputStream(call.path("file"));
                var smtp = session.getTransport("smtps")) {
            smtp.connect(Call.HOST, call.port(), call.get("user"), call.get("password"));
            smtp.sendMessage(new MimeMessage(session, file), InternetAddress.parse(call.get("to")));
        }
        return Map.of("dialogue", dialogue.toString(ISO_8859_1));
    }

    /** Moves the mailbox into files named by UIDL, with TOP, LIST, UIDL, RETR and DELE. */
    static Map<String, ?> fetch(Call call) throws Exception {
        var dialogue = new ByteArrayOutputStream();
        try (var store = session(call, "pop3s", dialogue, Map.of()).getStore("pop3s")) {
            store.connect(Call.HOST, call.port(), call.get("user"), call.get("password"));
            var inbox = (POP3Folder) store.getFolder("INBOX");
            inbox.open(Folder.READ_WRITE);
            for (var message : inbox.getMessages()) {
                message.getAllHeaders();
                message.getSize();
                var mail = new ByteArrayOutputStream();
                var file = call.path("into").resolve(inbox.getUID(message));
                message.writeTo(mail);
                Files.write(file, mail.toByteArray());
                message.setFlag(Flags.Flag.DELETED, true);
            }
            inbox.close(true);
        }
        return Map.of("dialogue", dialogue.toString(ISO_8859_1));
    }

    private static Session session(
            Call call, String protocol, ByteArrayOutputStream dialogue, Map<String, String> more)
            throws Exception {
        var settings = new Properties();
        String prefix = "mail." + protocol + ".";
        more.forEach((name, value) -> settings.put(prefix + name, value));
        settings.put(prefix + "ssl.socketFactory", Keys.tls(call).getSocketFactory());
        settings.put(prefix + "socketFactory.fallback", "false");
        settings.put(prefix + "timeout", "" + Call.TIMEOUT_MS);
        var session = Session.getInstance(settings);
        session.setDebugOut(new PrintStream(dialogue));
        session.setDebug(true);
        return session;
    }

    private static class Smtp extends AuthenticatingSMTPClient {
        Smtp(Call call) throws Exception {
            super(true, Keys.tls(call));
        }

        SSLSession session() {
            return ((SSLSocket) _socket_).getSession();
        }

        void expect(boolean success) throws IOException {
            if (!success) throw new IOException(getReplyString());
        }
    }
}
