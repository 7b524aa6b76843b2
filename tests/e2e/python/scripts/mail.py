import os
import smtplib
import ssl
import sys

upgraded, secure = os.environ["NZBPO_PORTS"].split()


def send(client):
    client.login("ann", "pass")
    print(client.sendmail("a@example.org", ["b@example.org"], "Subject: Done\r\n\r\nFilm"), client.quit())


client = smtplib.SMTP("localhost", upgraded, "client.example.org")
print(client.starttls(context=ssl.create_default_context()))
send(client)
send(smtplib.SMTP_SSL("localhost", secure, "client.example.org"))
sys.exit(93)
