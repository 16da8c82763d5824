"""Logs as the tools write them. A link is a list of round trips in ms, with None for a loss."""

# ruff: noqa: RUF001

import json

START = 1_700_000_000

# The header, a reply, a time-out, an unreachable host, the summary, and the code page.
WINDOWS = {
    "English": (
        "Pinging example.net [{host}] with 32 bytes of data:",
        "Reply from {host}: bytes=32 time{time}ms TTL=54",
        "Request timed out.",
        "Reply from 198.51.100.1: Destination host unreachable.",
        "Ping statistics for {host}:\n    Packets: Sent = {}, Received = {}, Lost = {} (9% loss),\n"
        "Approximate round trip times in milli-seconds:\n"
        "    Minimum = 1ms, Maximum = 9ms, Average = 4ms",
        "cp437",
    ),
    "English, IPv6": (
        "Pinging fe80::1%12 with 32 bytes of data:",
        "Reply from fe80::1%12: time{time}ms ",
        "PING: transmit failed. General failure. ",
        "Destination host unreachable.",
        "Ping statistics for fe80::1%12:\n"
        "    Packets: Sent = {}, Received = {}, Lost = {} (9% loss),",
        "cp437",
    ),
    "German": (
        "Ping wird ausgeführt für {host} mit 32 Bytes Daten:",
        "Antwort von {host}: Bytes=32 Zeit{time}ms TTL=54",
        "Zeitüberschreitung der Anforderung.",
        "Antwort von 198.51.100.1: Die Gültigkeitsdauer wurde bei der Übertragung überschritten.",
        "Ping-Statistik für {host}:\n    Pakete: Gesendet = {}, Empfangen = {}, Verloren = {}\n"
        "    (9% Verlust),\nCa. Zeitangaben in Millisek.:\n"
        "    Minimum = 1ms, Maximum = 9ms, Mittelwert = 4ms\nSTRG-C\n^C",
        "cp850",
    ),
    "French": (
        "Envoi d'une requête 'Ping'  {host} avec 32 octets de données\xa0:",
        "Réponse de {host}\xa0: octets=32 temps{time} ms TTL=54",
        "Délai d'attente de la demande dépassé.",
        "Réponse de 198.51.100.1\xa0: Impossible de joindre l'hôte de destination.",
        "Statistiques Ping pour {host}:\n"
        "    Paquets\xa0: envoyés = {}, reçus = {}, perdus = {} (perte 9%),",
        "cp850",
    ),
    "Italian": (
        "Esecuzione di Ping {host} con 32 byte di dati:",
        "Risposta da {host}: byte=32 durata{time}ms TTL=54",
        "Richiesta scaduta.",
        "Risposta da 198.51.100.1: Host di destinazione non raggiungibile.",
        "Statistiche Ping per {host}:\n    Pacchetti: Trasmessi = {}, Ricevuti = {}, \n"
        "    Persi = {} (9% persi),",
        "cp850",
    ),
    "Russian": (
        "Обмен пакетами с {host} по с 32 байтами данных:",
        "Ответ от {host}: число байт=32 время{time}мс TTL=54",
        "Превышен интервал ожидания для запроса.",
        "Ответ от 198.51.100.1: Заданный узел недоступен.",
        "Статистика Ping для {host}:\n    Пакетов: отправлено = {}, получено = {}, потеряно = {}\n"
        "    (9% потерь)\nПриблизительное время приема-передачи в мс:\n"
        "    Минимальное = 1мсек, Максимальное = 99 мсек, Среднее = 4 мсек",
        "cp866",
    ),
    "Japanese": (
        "{host} に ping を送信しています 32 バイトのデータ:",
        "{host} からの応答: バイト数 =32 時間 {time}ms TTL=54",
        "要求がタイムアウトしました。",
        "198.51.100.1 からの応答: 宛先ホストに到達できません。",
        "{host} の ping 統計:\n    パケット数: 送信 = {}、受信 = {}、損失 = {} (9% の損失)、\n"
        "ラウンド トリップの概算時間 (ミリ秒):\n    最小 = 1ms、最大 = 9ms、平均 = 4ms",
        "cp932",
    ),
    "Chinese": (
        "正在 Ping {host} 具有 32 字节的数据:",
        "来自 {host} 的回复: 字节=32 时间{time}ms TTL=54",
        "请求超时。",
        "来自 198.51.100.1 的回复: 无法访问目标主机。",
        "{host} 的 Ping 统计信息:\n    数据包: 已发送 = {}，已接收 = {}，丢失 = {} (9% 丢失)，",
        "gbk",
    ),
    "Korean": (
        "Ping {host} 32바이트 데이터 사용:",
        "{host}의 응답: 바이트=32 시간{time}ms TTL=54",
        "요청 시간이 만료되었습니다.",
        "198.51.100.1의 응답: 대상 호스트에 연결할 수 없습니다.",
        "{host}에 대한 Ping 통계:\n    패킷: 보냄 = {}, 받음 = {}, 손실 = {} (9% 손실),",
        "cp949",
    ),
}


def lost_in(trace):
    """For each sample, whether it was lost."""
    lost = {number for burst in trace.pattern.bursts for number in burst}
    return [number in lost for number in range(trace.pattern.length)]


def ping(link, times=None):
    """`times` are when each was sent."""
    times = times or [number / 100 for number in range(len(link))]
    replies = (
        f"[{START + time + rtt / 1e3:.6f}] 64 bytes from a: icmp_seq={number} ttl=9 time={rtt} ms\n"
        for number, (time, rtt) in enumerate(zip(times, link, strict=True), 1)
        if rtt is not None
    )
    return (
        f"PING a (192.0.2.1) 56(84) bytes of data.\n{''.join(replies)}"
        f"{len(link)} packets transmitted, {len(link) - link.count(None)} received, 9% loss\n"
    )


def windows_ping(link, language="English"):
    header, reply, timeout, unreachable, summary, _ = WINDOWS[language]
    lines = [
        reply.replace("{time}", f"={rtt}" if rtt > 1 else "<1")
        if rtt is not None
        else (timeout, unreachable)[number % 2]
        for number, rtt in enumerate(link)
    ]
    timeouts = lines.count(timeout)
    text = "\n".join(["", header, *lines, "", summary, ""])
    return text.format(len(link), len(link) - timeouts, timeouts, host="192.0.2.1")


def fping(link, host="192.0.2.1", *, stamped=True):
    lines = (
        f"[{START + number / 100 + (rtt or 500) / 1e3:.5f}] " * stamped
        + f"{host:<10} : [{number}], "
        + ("timed out" if rtt is None else f"64 bytes, {rtt} ms")
        + " (9.1 avg, 0% loss)\n"
        for number, rtt in enumerate(link)
    )
    counts = f"{len(link)}/{len(link) - link.count(None)}/9%"
    return f"{''.join(lines)}\n{host:<10} : xmt/rcv/%loss = {counts}, min/avg/max = 1/2/3\n"


def irtt(link, fate="true_up", offset=0, indent=None):
    """A quarter of each round trip is the way up. `offset` is the server clock's, in ms."""
    trips = [
        {"seqno": number, "lost": fate, "delay": {}}
        if rtt is None
        else {
            "seqno": number,
            "lost": "false",
            "timestamps": {"client": {"send": {"monotonic": number * 10**7}}},
            "delay": {
                "receive": int((0.75 * rtt - offset) * 1e6),
                "rtt": int(rtt * 1e6),
                "send": int((0.25 * rtt + offset) * 1e6),
            },
        }
        for number, rtt in enumerate(link)
    ]
    config = {"params": {"interval": 10**7}}
    return json.dumps({"config": config, "round_trips": trips}, indent=indent)


def table(link, *, at_reply=False):
    rows = (
        f"{START + number / 100 + at_reply * rtt / 1e3:.3f},{rtt}\n"
        for number, rtt in enumerate(link)
        if rtt is not None
    )
    return "timestamp,rtt\n" + "".join(rows)


def srt(reports, *, sender=False):
    """Each report has the packets that crossed, those of them that were resent, and the lost."""
    names = "pktRecv,pktRcvRetrans,pktRcvLoss", "pktSent,pktRetrans,pktSndLoss"
    rows = (f"{n},7,48.2,{','.join(map(str, report))},0,0,0\n" for n, report in enumerate(reports))
    return f"Time,SocketID,msRTT,{names[sender]},{names[not sender]}\n{''.join(rows)}"


WRITERS = (ping, windows_ping, fping, irtt, table)
