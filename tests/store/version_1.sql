-- A store of format 1 as a kill left it, with a stale snapshot. It must open for ever: never edit it.
PRAGMA application_id = 1112493135;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE alarms (
        id INTEGER PRIMARY KEY, timestamp REAL NOT NULL, channel TEXT, entry TEXT NOT NULL,
        age_s REAL NOT NULL
    );
CREATE TABLE channels (id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE);
INSERT INTO "channels" VALUES(1,'A');
CREATE TABLE chunks (
        id INTEGER PRIMARY KEY, channel INTEGER NOT NULL, last_message INTEGER NOT NULL,
        last_timestamp REAL NOT NULL, samples INTEGER NOT NULL, age_s REAL NOT NULL,
        data BLOB NOT NULL
    );
INSERT INTO "chunks" VALUES(1,1,24,1700000115.0,1200,4.25123538000661937985e-01,X'7801ED99BB725C5510458F6DF17EBF5D44131111F90B5A503C0A4C012E01331A591AB9F80EAA03474444C4F31544045D44FC82B3098988882807ACDD7DAE060397480A284EDF9973FAB1F7EE9E3697C0BED95ABB3663942EC56ECDD8A5882372EDFA8D83C71E7FE2C9A79E7EE6D9E79E7FE1C5975E7EE5D5D75E7FE3E665E95FB9CEADAFBFFFF9F7B74FBFFBE9B7B796DFFEF8EBE2CEFD1F7E79F3F637D537FF70AECB6EC80E0E0EAE7C9EAB6E601EED1FBE76F8CEBBEFBDFFC1871F7D7CFB934F3FFBFCCED1175F7EB53A5E9F3C9CB1A3197B3063873376593FD7666C66FC8733E31FCD8CFF6066FCC3CB9A7FE88C0D8C0D8C0D8C0D8C0D8C0D8C0D8C0D8C0D8C0D8C0D8C0D8C0D8C0D8C0D8C0D8C0D8C0D8C0D8C0D8C0DFCAF37602DF2D39A05DFD6381B7FF9EF5C8D7FDB70B3C08FC84298C07A2A0C404095D441000786D2FA7A23A91A45F70264C6DD2D02A14820205A40110B02A56C4E0C0099509E61001980243A7022B7C6888E6BBED9C462B1F1AD6F51D892DDD8C276BB5DB86DAC2D764A2D7C81382C8DDA10F3E0740852E06A52C76FA69AB790BAB0A069C70100A05294D4DA61F0FBF0B9812883A60544858D2B5106B00132522A4423AF4F6BB8A118590C66105BA804B665090AC9161818155C67C0528B0C884910270754341D9C14003506878E00495CF20A343B4ED65AA09B698ACA6246022E57A89B9A193F980020791EEE1681DF1C81068610840A46D254A53D1547B49156050C786A204313BA304E09A40A568F28864F411CE15D14D80E8587B2AB1661863600C8942A16C284EA1F9460A2884E3EA5AB2C4A8EB0D0C629157258F0D0011D7D084CFA388627DF7553C1D5893A7AB408A2101373B26271640D0C7098990503475032A05A6312625780A0590DA88B14E4108A2BAAC6DD00C1E2C45C8752E1088073E951E7806914B28129E1852445DD3C4C8D49A2459CF844AB9A7A0D9643A48C1B8B5DF39DF11E6EB711BC6FB1F50D5C6AD0780B1BC97C2D17500C59D80CECC8E960902897A041C884AB538EB25AAD96F929677F929D82A5104BE1FA37FD0C133515B22A64399D5FC454E8F9A20B86970A142EDCECB22C950BE53D33F19D5B1D0AB43E393DDB6CCECFCFEFFDCD4876DB743BDB9CC94ED3EEA69D94AD4FD6FA4C768CAD753C6AAB63B5C6A6BBA23C73C0297E242059B34EBFBA273A985A6EA67EAB76236FAF30794AE67EA6267F065D68157AE2885225B1C54F615D99CF6CB62BE93D38C5F7FD54981872F7B25DB394A7B4E4AB55EFDE85B355A55244F814D0ADA7701955420C7DA78A4692152D6BC549A1725335D532AE41A4B1574A4876CC06A996D59491970D8B71D125E534BE9C94ED996AA10A56FF7164458326BAE3442C6C3698A2BC7B4190E2EC87AA14D4EE245E3AE554B67AED415D28131D374DD3F5273DF1F75309D4815DB8CF53C9922A85AC2F57FFF20EDEBBF7D7779057315F41DEC27A03394FEEEA2D5CEB8B71F0F271A4D5C5FFE2868D0D8C0D8C0DFC2736F0079FB5FE2A');
CREATE TABLE frontiers (
        channel INTEGER PRIMARY KEY, message INTEGER NOT NULL, mark INTEGER NOT NULL,
        pending_samples INTEGER NOT NULL, elapsed_s REAL NOT NULL, timestamp REAL NOT NULL,
        rate_hz REAL NOT NULL, rate_source TEXT NOT NULL
    );
INSERT INTO "frontiers" VALUES(1,21,0,272,77.8,1700000077.8,10.0,'given');
CREATE TABLE journal (id INTEGER PRIMARY KEY, data BLOB NOT NULL);
INSERT INTO "journal" VALUES(1,X'7801ED50B11183301013399648C66002B103854D91ACE2913282D6A0CD1C14D1DB07070BA421B22DE9F56FEEF00D40D7998C61687A7F34DDF8FDE9FBCDEFCAE76B5DA76959C6B165E4B9DE27FFE6022F4050A27F5412540416735803AE00ABCCAC104A8414E5C40304DD437C8056DFAD1D273150BC38CF73CE2673AE27A8D9C86B71A4742CCEBEB552CADE81E0EAF8037C01BDE26B24');
CREATE TABLE marks (
        id INTEGER PRIMARY KEY, channel INTEGER NOT NULL, message INTEGER NOT NULL,
        mark INTEGER NOT NULL, kind TEXT NOT NULL, samples INTEGER NOT NULL, age_s REAL NOT NULL
    );
CREATE TABLE outbox (
        id INTEGER PRIMARY KEY, topic TEXT NOT NULL, payload TEXT NOT NULL,
        retained INTEGER NOT NULL, age_s REAL NOT NULL
    );
INSERT INTO "outbox" VALUES(1,'A/peak','{"id":"A-1700000000000-199.84","channel":"A","timestamp":1700000019.9841325,"sample":199.84132478086644,"energy":49.56385706332256,"energy_error":0.22622214586545022,"unit":"raw","snr":23.897901419701054,"significance":260.56661724850835,"pileup":false,"flags":""}',0,4.25123538000661937985e-01);
INSERT INTO "outbox" VALUES(2,'@monitor/alarm/feed_stale','{"id":"@monitor-feed_stale-1700000000000-0","name":"feed_stale","channel":"@monitor","timestamp":1700000000.0,"active":false,"level":0,"acknowledged":false,"state":"ok","message":"","guidance":"Check that the DAQ is running and that the network reaches it.","raised_at":null,"shelved_until":null,"rate_before":null,"rate_before_error":null,"rate_after":null,"rate_after_error":null,"change_time":null}',1,4.25123538000661937985e-01);
INSERT INTO "outbox" VALUES(3,'@monitor/alarm/backlog','{"id":"@monitor-backlog-1700000000000-0","name":"backlog","channel":"@monitor","timestamp":1700000000.0,"active":false,"level":0,"acknowledged":false,"state":"ok","message":"","guidance":"Free some processor time, or share the channels among several monitors.","raised_at":null,"shelved_until":null,"rate_before":null,"rate_before_error":null,"rate_after":null,"rate_after_error":null,"change_time":null}',1,4.25123538000661937985e-01);
INSERT INTO "outbox" VALUES(4,'@monitor/alarm/disk_low','{"id":"@monitor-disk_low-1700000000000-0","name":"disk_low","channel":"@monitor","timestamp":1700000000.0,"active":false,"level":0,"acknowledged":false,"state":"ok","message":"","guidance":"Free space on the data folder''s disk, or shorten the retention.","raised_at":null,"shelved_until":null,"rate_before":null,"rate_before_error":null,"rate_after":null,"rate_after_error":null,"change_time":null}',1,4.25123538000661937985e-01);
INSERT INTO "outbox" VALUES(5,'@monitor/alarm/store_error','{"id":"@monitor-store_error-1700000000000-0","name":"store_error","channel":"@monitor","timestamp":1700000000.0,"active":false,"level":0,"acknowledged":false,"state":"ok","message":"","guidance":"Check the data folder''s disk. Monitoring goes on, but may not be recorded.","raised_at":null,"shelved_until":null,"rate_before":null,"rate_before_error":null,"rate_after":null,"rate_after_error":null,"change_time":null}',1,4.25123538000661937985e-01);
INSERT INTO "outbox" VALUES(6,'A/alarm/rate_high','{"id":"A-rate_high-1700000000000-0","name":"rate_high","channel":"A","timestamp":1700000000.0,"active":false,"level":0,"acknowledged":false,"state":"ok","message":"","guidance":"Look at the spectrum for a new source or for noise. If intended, accept it.","raised_at":null,"shelved_until":null,"rate_before":null,"rate_before_error":null,"rate_after":null,"rate_after_error":null,"change_time":null}',1,4.25123538000661937985e-01);
INSERT INTO "outbox" VALUES(7,'A/alarm/rate_low','{"id":"A-rate_low-1700000000000-0","name":"rate_low","channel":"A","timestamp":1700000000.0,"active":false,"level":0,"acknowledged":false,"state":"ok","message":"","guidance":"Check source, gain and noise: small pulses may be lost. If intended, accept it.","raised_at":null,"shelved_until":null,"rate_before":null,"rate_before_error":null,"rate_after":null,"rate_after_error":null,"change_time":null}',1,4.25123538000661937985e-01);
INSERT INTO "outbox" VALUES(8,'A/alarm/stale','{"id":"A-stale-1700000000000-0","name":"stale","channel":"A","timestamp":1700000000.0,"active":false,"level":0,"acknowledged":false,"state":"ok","message":"","guidance":"Check that the DAQ still reads and sends this channel.","raised_at":null,"shelved_until":null,"rate_before":null,"rate_before_error":null,"rate_after":null,"rate_after_error":null,"change_time":null}',1,4.25123538000661937985e-01);
CREATE TABLE peaks (
        number INTEGER PRIMARY KEY, channel INTEGER NOT NULL, elapsed_s REAL NOT NULL,
        gain REAL NOT NULL, id TEXT NOT NULL, timestamp REAL NOT NULL, sample REAL NOT NULL,
        energy REAL, energy_error REAL, unit TEXT NOT NULL, snr REAL, significance REAL,
        pileup INTEGER NOT NULL, flags TEXT NOT NULL, age_s REAL NOT NULL
    );
INSERT INTO "peaks" VALUES(1,1,1.9984132575988766689e+01,1.0,'A-1700000000000-199.84',1.7000000199841325283e+09,1.99841324780866443685e+02,4.95638570633225583605e+01,2.26222145865450224855e-01,'raw',2.38979014197010535274e+01,2.60566617248508350704e+02,0,'',4.25123538000661937985e-01);
CREATE TABLE progress (
        received INTEGER NOT NULL, message INTEGER NOT NULL, mark INTEGER NOT NULL,
        last_event INTEGER NOT NULL, age_s REAL NOT NULL
    );
INSERT INTO "progress" VALUES(26,24,0,8,4.33762805000696971546e-01);
CREATE TABLE snapshots (
        channel INTEGER PRIMARY KEY, message INTEGER NOT NULL, mark INTEGER NOT NULL,
        settings TEXT NOT NULL, rate_source TEXT NOT NULL, settled_s REAL NOT NULL, data BLOB
    );
INSERT INTO "snapshots" VALUES(1,0,0,'da8a44307ecb3c05','given',0.0,X'00');
CREATE TABLE spans (
        id INTEGER PRIMARY KEY, channel INTEGER NOT NULL, start_s REAL NOT NULL,
        stop_s REAL NOT NULL, start_timestamp REAL NOT NULL, stop_timestamp REAL NOT NULL,
        reason TEXT NOT NULL, age_s REAL NOT NULL, UNIQUE (channel, start_s)
    );
INSERT INTO "spans" VALUES(1,1,0.0,77.8,1700000000.0,1700000077.8,'',4.25123538000661937985e-01);
CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL);
INSERT INTO "state" VALUES('names/A','{"version":1,"state":["rate_high","rate_low","rate_over_limit","rate_under_limit","stale","noise_high","baseline","poor_fit","live_low"]}');
INSERT INTO "state" VALUES('coincidence/all','{"version":1,"state":{"waiting":[[1700000019.9841325,"A","A-1700000000000-199.84",49.56385706332256,"raw"]],"settled_until":{"A":1700000077.8}}}');
INSERT INTO "state" VALUES('checks/A','{"version":1,"state":{"clock":{"live_s":77.8,"marks":[[0.0,1700000000.0]]},"bands":{"":{"name":"","energy":null,"given_hz":null,"detector":{"false_alarm_s":2592000.0,"reference_hz":0.012853470437017995,"configured_hz":null,"alarms_raised":0,"level":[1.0,77.8],"tests":[[0.0,19.984132528305054,1.0,57.81586747169494],[0.0,19.984132528305054,1.0,57.81586747169494],[0.0,19.984132528305054,1.0,57.81586747169494],[0.0,19.984132528305054,1.0,57.81586747169494],[1.0,19.984132528305054,0.0,57.81586747169494],[1.0,19.984132528305054,0.0,57.81586747169494],[1.0,19.984132528305054,0.0,57.81586747169494],[1.0,19.984132528305054,0.0,57.81586747169494]],"departure":null},"alarm":null,"step":null,"reported_s":0.0,"watched_s":0.0,"recent_s":[],"over":{"level":0,"waited_s":0.0,"rising":false},"under":{"level":0,"waited_s":0.0,"rising":false}}},"health":{"noise":{"value":null,"scatter":0.0,"readings":[1.026884218861316],"seen_s":77.8},"baseline":{"value":null,"scatter":0.0,"readings":[99.97327961404487],"seen_s":77.8},"baselines":[99.97327961404487,99.97327961404487,99.97327961404487,99.97327961404487,99.97327961404487,99.97327961404487,99.97327961404487,99.97327961404487],"jumped":0.0,"chi2s":[1.003916372811133],"live_fraction":1.0,"elapsed_s":0.0,"live_s":0.0,"gates":{"live_low":{"level":0,"waited_s":0.0,"rising":false},"poor_fit":{"level":0,"waited_s":0.0,"rising":false},"noise_high":{"level":0,"waited_s":0.0,"rising":false},"baseline":{"level":0,"waited_s":0.0,"rising":false}}}}}');
INSERT INTO "state" VALUES('alarm/@monitor/feed_stale','{"version":1,"state":{"channel":"@monitor","name":"feed_stale","timestamp":1700000000.0,"condition":0,"latched":0,"acknowledged":false,"shelved_until":null,"raised_at":null,"message":"","step":null,"changes":0,"history":[]}}');
INSERT INTO "state" VALUES('alarm/@monitor/backlog','{"version":1,"state":{"channel":"@monitor","name":"backlog","timestamp":1700000000.0,"condition":0,"latched":0,"acknowledged":false,"shelved_until":null,"raised_at":null,"message":"","step":null,"changes":0,"history":[]}}');
INSERT INTO "state" VALUES('alarm/@monitor/disk_low','{"version":1,"state":{"channel":"@monitor","name":"disk_low","timestamp":1700000000.0,"condition":0,"latched":0,"acknowledged":false,"shelved_until":null,"raised_at":null,"message":"","step":null,"changes":0,"history":[]}}');
INSERT INTO "state" VALUES('alarm/@monitor/store_error','{"version":1,"state":{"channel":"@monitor","name":"store_error","timestamp":1700000000.0,"condition":0,"latched":0,"acknowledged":false,"shelved_until":null,"raised_at":null,"message":"","step":null,"changes":0,"history":[]}}');
INSERT INTO "state" VALUES('alarm/A/rate_high','{"version":1,"state":{"channel":"A","name":"rate_high","timestamp":1700000000.0,"condition":0,"latched":0,"acknowledged":false,"shelved_until":null,"raised_at":null,"message":"","step":null,"changes":0,"history":[]}}');
INSERT INTO "state" VALUES('alarm/A/rate_low','{"version":1,"state":{"channel":"A","name":"rate_low","timestamp":1700000000.0,"condition":0,"latched":0,"acknowledged":false,"shelved_until":null,"raised_at":null,"message":"","step":null,"changes":0,"history":[]}}');
INSERT INTO "state" VALUES('alarm/A/stale','{"version":1,"state":{"channel":"A","name":"stale","timestamp":1700000000.0,"condition":0,"latched":0,"acknowledged":false,"shelved_until":null,"raised_at":null,"message":"","step":null,"changes":0,"history":[]}}');
INSERT INTO "state" VALUES('counters','{"version":1,"state":[1,0]}');
INSERT INTO "state" VALUES('tallies/A','{"version":1,"state":{"peaks":1,"dead":{"_counts":{"missing":0,"stuck":0,"clipped":0,"spike":0,"jump":0,"step":0,"inverted":0,"unfit":0,"other":0},"_seconds":{"missing":0.0,"stuck":0.0,"clipped":0.0,"spike":0.0,"jump":0.0,"step":0.0,"inverted":0.0,"unfit":0.0,"other":0.0},"_last":null},"earlier":{"samples":0,"missing":0,"duplicates":0,"restarts":0},"counts":{"samples":1200,"missing":0,"duplicates":0,"restarts":0}}}');
CREATE INDEX chunks_by_message ON chunks (channel, last_message);
CREATE INDEX chunks_by_time ON chunks (channel, last_timestamp);
CREATE INDEX marks_by_message ON marks (channel, message, mark);
CREATE INDEX peaks_by_time ON peaks (channel, timestamp);
CREATE INDEX peaks_by_elapsed ON peaks (channel, elapsed_s);
CREATE INDEX spans_by_time ON spans (channel, stop_timestamp);
CREATE INDEX alarms_by_time ON alarms (timestamp);
CREATE INDEX alarms_by_channel ON alarms (channel, timestamp);
COMMIT;
